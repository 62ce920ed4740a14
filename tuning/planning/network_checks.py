"""The preflight's checks of a network. They try a user's problem as a worker would train it."""

from functools import partial

from nnag.methods.catalogue import METHODS
from nnag.methods.parameters import Setting
from nnag.networks.feeding.feed import LOADER_SAMPLES_ITSELF
from nnag.networks.rehearsal import rehearse_step, rehearse_trial
from nnag.networks.task import NetworkTask
from tuning.planning.preflight import Check, Preflight
from tuning.sweepfile.space import Range, SearchSpace
from tuning.usercode.faults import running_user_code
from tuning.usercode.problem_code import ProblemCode

# Plain SGD can step on any problem, and with so small a step it diverges on none.
_PLAIN = {"lr": 1e-6, "weight_decay": 0.0, "decay": 0.0}
_MOST_STEPS_TRIED = 100


def network_checks(task: NetworkTask, code: ProblemCode | None) -> list[Check]:
    """List the checks in their order. A built-in task has no `code`, and needs none of these."""
    if not code:
        return []
    return [
        partial(_check_sampling, task),
        partial(_check_batch_sizes, task),
        partial(_rehearse_problem, task, code.place),
        partial(_step_on_each_batch_size, task, code.place),
        _check_seeds_repeat,
        _check_checkpoints,
    ]


def _check_sampling(task: NetworkTask, preflight: Preflight) -> None:
    if not task.split_sizes["train"].from_loader:
        return
    for space in preflight.spaces:
        if "sampling" in {*space.fixed, *space.searched}:
            path = ("methods", space.label, "sampling")
            raise preflight.sweep.mistake(path, LOADER_SAMPLES_ITSELF)


def _check_batch_sizes(task: NetworkTask, preflight: Preflight) -> None:
    for space in preflight.spaces:
        if problem := _why_not_trainable(task, _batch_sizes(space)):
            raise preflight.sweep.mistake(("methods", space.label, "batch"), problem)


def _why_not_trainable(task: NetworkTask, sizes: list[int]) -> str | None:
    train = task.split_sizes["train"]
    if train.fixed_steps is not None and sizes != [train.batch_size]:
        return "the training loader forms its batches itself, in no other size. Remove this key."
    if not train.steps(max(sizes)):
        return f"the loader has drop_last and only {train.samples:,} samples. Lower it."
    if task.recipe.skips_single and min(*sizes, train.samples) == 1:
        return "the model's batch norm cannot train on one sample. Raise it."
    return None


def _rehearse_problem(task: NetworkTask, place: str, preflight: Preflight) -> None:
    """Run the one miniature trial, and record what it shows."""
    batch = _batch_sizes(preflight.spaces[0])[0]
    setting = _PLAIN | {"batch": batch}
    failure = f"a trial with batch={batch} fails in its rehearsal:"
    with preflight.sweep.mistakes_at("task"), running_user_code(failure, place):
        preflight.task_rehearsal = rehearse_trial(task, METHODS["sgd"], setting, preflight.budget)


def _step_on_each_batch_size(task: NetworkTask, place: str, preflight: Preflight) -> None:
    # The user's own methods have a rehearsal of their own, but not on each batch size.
    firsts: dict[tuple[str, int], SearchSpace] = {}
    for space in preflight.spaces:
        for size in _batch_sizes(space):
            firsts.setdefault(("sgd" if space.code_kind else space.method.name, size), space)
    if len(firsts) > _MOST_STEPS_TRIED:
        preflight.remarks.notes.append(
            f"Of {len(firsts):,} pairs of a method and a batch size, the first "
            f"{_MOST_STEPS_TRIED} were tried for a step."
        )
    for (name, size), space in list(firsts.items())[:_MOST_STEPS_TRIED]:
        setting: Setting = _PLAIN if space.code_kind else space.corners()[0]
        failure = f"a first step with batch={size}, or one on an epoch's last batch, raised"
        with preflight.sweep.mistakes_at("methods", space.label), running_user_code(failure, place):
            rehearse_step(task, METHODS[name], {**setting, "batch": size}, preflight.budget)


def _check_seeds_repeat(preflight: Preflight) -> None:
    if not preflight.task_rehearsal.repeatable:
        preflight.remarks.warnings.append(
            "Two trials with the same seed and setting give different results, so a part of any "
            "difference between trials is chance. Look for randomness that no seed reaches, such "
            "as the time or os.urandom, and for state that a library keeps between trials."
        )


def _check_checkpoints(preflight: Preflight) -> None:
    if not preflight.task_rehearsal.resumable:
        preflight.workload.resumable = False
        preflight.remarks.warnings.append(
            "A trial does not go on exactly from a checkpoint, so it gets none, and an interrupted "
            "one starts again. The model, the loss or the data keeps state between epochs. "
            "For checkpoints, derive that from set_epoch(epoch), keep it in a buffer, or turn off "
            "persistent_workers."
        )


def _batch_sizes(space: SearchSpace) -> list[int]:
    """List each choice of `batch`, or the ends of its range."""
    sizes = space.searched.get("batch") or (space.fixed["batch"],)
    sizes = (sizes.low, sizes.high) if isinstance(sizes, Range) else sizes
    return [int(size) for size in sizes if isinstance(size, int | float)]
