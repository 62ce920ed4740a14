"""The guard that keeps servers out of `make check`."""

import subprocess
import sys

import pytest

from tests.support import BIN


@pytest.mark.parametrize("program", [sys.executable, BIN / "ray", BIN / "mlflow", "pg_ctl"])
def test_a_quick_test_cannot_start_a_server(program):
    with pytest.raises(pytest.fail.Exception, match="Mark it"):
        subprocess.run([program, "--version"])


@pytest.mark.slow
def test_a_marked_test_can_start_a_process():
    assert subprocess.run([sys.executable, "-c", ""]).returncode == 0
