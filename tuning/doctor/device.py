"""The checks that run torch, in a fresh process that has what a trial would have."""

import tempfile
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import TYPE_CHECKING

from tuning.core.errors import first_sentence
from tuning.doctor.findings import Finding, Status, unforeseen
from tuning.running.gpus import cuda_problem
from tuning.running.runtime import environment

if TYPE_CHECKING:
    from nnag.networks.task import NetworkTask
    from tuning.doctor.trials import Learnt

ON_A_GPU = ("kernel", "triton", "trial", "stack", "tf32")
ON_A_CPU = ("stack",)
_GPU = "cuda:0"  # Ray shows the process only its own
_WRONG_NUMBERS = (
    "Do not trust results from there. Look for errors with `nvidia-smi -q -d ECC`, update the "
    "driver, and install torch again. If another GPU gives the same, the fault is nnag's."
)
_AVOID_STACKS = "Until it is mended, set resources.stack to 1."

Outcome = tuple[Status, str]


def examine(place: str, on_gpu: bool) -> Iterator[Finding]:
    """Yield a finding for each of `ON_A_GPU` or of `ON_A_CPU`, in their order."""
    if not on_gpu:
        yield Finding(place, "stack", *_outcome(_Trials("cpu").stack))
        return
    if problem := cuda_problem():
        yield Finding(place, "kernel", Status.FAILED, f"torch cannot use the GPU: {problem}")
        for check in ON_A_GPU[1:]:
            yield Finding(place, check, Status.UNCHECKED, "It needs a kernel to run.")
        return

    import torch

    name, trials = torch.cuda.get_device_name(_GPU), _Trials(_GPU)
    checks: list[Callable[[], Outcome]] = [partial(_kernel, name), _triton]
    checks += [trials.alone, trials.stack, trials.in_tf32]
    for check, make in zip(ON_A_GPU, checks, strict=True):
        yield Finding(place, check, *_outcome(make), gpu=name)


def _outcome(check: Callable[[], Outcome]) -> Outcome:
    try:
        return check()
    except Exception as error:
        return Status.FAILED, unforeseen(error)


def _kernel(name: str) -> Outcome:
    import torch

    # Small whole numbers, whose products and sums are exact in any order, and in TF32 too.
    matrix = torch.arange(64.0 * 64).remainder(7).view(64, 64)
    on_gpu = matrix.to(_GPU)
    if not torch.equal((on_gpu @ on_gpu).cpu(), matrix @ matrix):
        return Status.FAILED, f"The {name} gets a product of matrices wrong. {_WRONG_NUMBERS}"
    return Status.OK, f"The {name} multiplies matrices rightly, with CUDA {torch.version.cuda}."


def _triton() -> Outcome:
    # With an empty cache, so that the compiler is really used and nothing is left behind.
    with tempfile.TemporaryDirectory() as cache, environment({"TRITON_CACHE_DIR": cache}):
        try:
            from tuning.doctor.triton_kernel import doubles_rightly

            is_right = doubles_rightly(_GPU)
        except Exception as error:
            return Status.FAILED, (
                f"Triton cannot build a kernel ({first_sentence(error)}), which torch.compile and "
                "some of torch's own operations need. It takes a C compiler, Python's headers, "
                "the driver's libcuda.so.1, and the package triton that torch names."
            )
    if not is_right:
        return Status.FAILED, f"A kernel of Triton's gives wrong numbers. {_WRONG_NUMBERS}"
    return Status.OK, "Triton builds a kernel, and it gives the right numbers."


class _Trials:
    """Compares short trials on one device with the same models, each trained alone on the CPU."""

    def __init__(self, device: str) -> None:
        from tuning.doctor import trials

        self._trials, self._device = trials, device
        self._where = "on the CPU" if device == "cpu" else "on the GPU"

    def alone(self) -> Outcome:
        what = f"{self._trials.STEPS} steps of NNAG {self._where}"
        return self._compared(what, self._task, self._trials.TOLERANCE, _WRONG_NUMBERS)

    def stack(self) -> Outcome:
        what = f"{self._trials.MODELS} models as one stack {self._where}"
        return self._compared(what, self._task, self._trials.TOLERANCE, _AVOID_STACKS, stacked=True)

    def in_tf32(self) -> Outcome:
        what = "The same stack with TF32 allowed, as it is by default"
        fix = "If the checks above have passed, set task.tf32 to false."
        task = self._trials.make_task(tf32=True)
        return self._compared(what, task, self._trials.TOLERANCE_IN_TF32, fix, stacked=True)

    @cached_property
    def _task(self) -> "NetworkTask":
        return self._trials.make_task(tf32=False)

    @cached_property
    def _reference(self) -> "Learnt":
        return self._trials.train(self._task, "cpu")

    def _compared(
        self, what: str, task: "NetworkTask", tolerance: float, fix: str, *, stacked: bool = False
    ) -> Outcome:
        try:
            learnt = self._trials.train(task, self._device, stacked=stacked)
            distance = learnt.distance_from(self._reference)
        except self._trials.TrialError as error:
            return Status.FAILED, f"{what}: {error}. {fix}"
        measured = (
            f"{what}: {distance:.1e} away from lone models on the CPU, where {tolerance:.0e} is "
            "allowed."
        )
        return (
            (Status.OK, measured) if distance <= tolerance else (Status.FAILED, f"{measured} {fix}")
        )
