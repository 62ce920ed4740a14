"""What a test of the quick set may not start."""

import os
import shutil
import sys
from pathlib import Path

# Everything in the virtual environment counts too: Python itself, Ray's programs and MLflow.
_SERVERS = {"chromium", "docker", "initdb", "pg_ctl", "postgres", "unshare"}


def is_heavy(command):
    """Small tools pass, since libraries call some, such as git and fc-list."""
    program = command.split()[0] if isinstance(command, str) else command
    program = os.fsdecode(program if isinstance(program, str | bytes | Path) else program[0])
    path = Path(shutil.which(program) or program)
    return (
        path.name in _SERVERS or path.name.startswith("python") or path.is_relative_to(sys.prefix)
    )
