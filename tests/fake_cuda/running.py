"""Run tests on a fake GPU, in a process of their own. `device.py` says what it can show.

Give a file of such tests a name that pytest does not collect, such as `cuda_steps.py`, and run it
from one test that is marked `slow`:

    run_tests(Path(__file__).with_name("cuda_steps.py"))

Or run a single function of a module with `run_function(function)`. By hand, with pytest's flags:

    python -m tests.fake_cuda.running tests/nnag/cuda_steps.py -k adam
"""

import contextlib
import inspect
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

_HERE = Path(__file__).parent
_PROJECT = _HERE.parents[1]
_PYTEST = "-m", "pytest", "-q", "-p", "tests.fake_cuda.plugin", "-p", "no:cacheprovider"
_CALL = """
import runpy, sys
from tests.fake_cuda.device import install
install()
runpy.run_path(sys.argv[1])[sys.argv[2]](*sys.argv[3:])
"""


def run_tests(*arguments):
    """Run pytest on these files and flags, and fail with its output unless all tests pass."""
    return _passed(*_PYTEST, *arguments)


def run_function(function, *words):
    """Call a module's function with text for arguments, and return what it prints."""
    return _passed("-c", _CALL, inspect.getfile(function), function.__name__, *words)


def _passed(*arguments):
    from tests.support import need

    with _environment(need("g++")) as environment:
        command = [sys.executable, *map(str, arguments)]
        done = subprocess.run(
            command, env=environment, cwd=_PROJECT, capture_output=True, text=True
        )
    if done.returncode:
        pytest.fail(done.stdout + done.stderr, pytrace=False)
    return done.stdout


@contextlib.contextmanager
def _environment(compiler):
    with tempfile.TemporaryDirectory() as folder:
        library = Path(folder, "streamless.so")
        flags = "-std=c++17", "-shared", "-fPIC", "-o", library
        subprocess.run([compiler, *flags, _HERE / "streamless.cpp"], check=True)
        # A real GPU is hidden, or torch would hand it addresses of the host.
        hidden = {"CUDA_VISIBLE_DEVICES": ""}
        yield os.environ | hidden | {"LD_PRELOAD": str(library), "OMP_NUM_THREADS": "1"}


if __name__ == "__main__":
    with _environment("g++") as variables:
        sys.exit(subprocess.call([sys.executable, *_PYTEST, *sys.argv[1:]], env=variables))
