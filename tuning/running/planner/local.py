"""Make a plan in a process beside the driver, which sees some of this machine's GPUs or none."""

import contextlib
import os
import pickle
import subprocess
import sys

from tuning.running.gpus import cuda_problem
from tuning.running.planner.answers import Answer, NotTried, PackedPlan
from tuning.running.planner.request import BLOCKING_LAUNCHES, Request, answer_to_error
from tuning.running.side_processes import in_background

# Its arguments are the pipe for the answer, and then the driver's import path.
_COMMAND = f"import sys; sys.path[:] = sys.argv[2:]; from {__name__} import serve; serve()"


def ask_side_process(request: Request, gpus: list[str]) -> Answer:
    """Plan with these GPUs in sight, as CUDA_VISIBLE_DEVICES names them. It has ended on return."""
    reading, writing = os.pipe()
    variables = {"CUDA_VISIBLE_DEVICES": ",".join(gpus)} | BLOCKING_LAUNCHES
    with os.fdopen(reading, "rb") as answers:
        try:
            process = subprocess.Popen(
                [sys.executable, "-P", "-c", _COMMAND, str(writing), *map(str, sys.path)],
                env=os.environ | variables,
                pass_fds=[writing],
                stdin=subprocess.PIPE,
                stdout=2,  # what the user's code prints must stay out of `--json`
                process_group=0,  # Ctrl-C is for the driver, which then ends this
            )
        finally:
            os.close(writing)
        assert process.stdin
        try:
            pickle.dump((request, "cuda:0" if gpus else "cpu"), process.stdin, protocol=5)
            process.stdin.flush()
            return pickle.load(answers)
        except (EOFError, BrokenPipeError, pickle.UnpicklingError):
            return NotTried(f"The process that tried it has ended with the code {process.wait()}.")
        finally:
            process.kill()
            process.wait()
            with contextlib.suppress(BrokenPipeError):
                process.stdin.close()


def serve() -> None:
    """Be that process: read the request, and write the answer."""
    os.set_inheritable(pipe := int(sys.argv[1]), False)
    request, device = pickle.load(sys.stdin.buffer)
    driver = os.dup(0)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)  # the user's code gets no input
    in_background(lambda: _end_with(driver))
    answer = _answer(request, device)
    sys.stdout.flush()
    with os.fdopen(pipe, "wb") as answers:
        pickle.dump(answer, answers, protocol=5)
    os._exit(0)  # without removing temporary files of the factory's, which trials may read


def _end_with(driver: int) -> None:
    os.read(driver, 1)  # which returns when the driver has ended, however that was
    os._exit(1)


def _answer(request: Request, device: str) -> Answer:
    if device != "cpu" and (problem := cuda_problem()):
        return NotTried(f"torch cannot use this machine's GPU: {problem}")
    try:
        return PackedPlan.of(request.plan(device))
    except Exception as error:
        return answer_to_error(error)
