"""Gather the facts of a node: its versions, its GPUs and its compilers.

This module travels with its task and imports only Python's own, so that it also runs on a node
with another nnag, or with none. It does not load torch, and so holds no GPU memory.
"""

import contextlib
import ctypes
import importlib.metadata
import os
import platform
import shutil
import socket
import subprocess
import sysconfig
import tempfile
from pathlib import Path
from typing import TypedDict

_PCI_DEVICES = Path("/sys/bus/pci/devices")
_NVIDIA, _DISPLAY_CONTROLLER = "0x10de", "0x03"  # PCI's codes for a vendor and for a class
_SECONDS = 20  # for a program to answer
_SOURCE = """
#include <Python.h>
#ifdef __cplusplus
extern "C"
#endif
int python_minor(void) { return PY_MINOR_VERSION; }
"""


class Facts(TypedDict):
    """What a node says of itself."""

    host: str
    versions: dict[str, str | None]  # None for a package that it lacks
    gpus: list[str]  # their names, as the driver gives them
    driver: str | None  # its version
    driver_problem: str | None  # why there is no version
    has_nvidia_card: bool  # whatever the driver says
    logical: bool  # the GPUs that it offers Ray are only counted
    compiler_problems: dict[str, str]  # by language


def facts(logical_variable: str) -> Facts:
    """Survey this machine. `logical_variable` is the one that marks its GPUs as logical."""
    gpus, driver, problem = _ask_driver()
    compilers = {"C": ("CC", "gcc", "clang"), "C++": ("CXX", "g++")}  # as Triton and torch look
    problems = {name: _compiler_problem(name, *places) for name, places in compilers.items()}
    return Facts(
        host=socket.gethostname(),
        versions=versions(),
        gpus=gpus,
        driver=driver,
        driver_problem=problem,
        has_nvidia_card=_has_nvidia_card(),
        logical=os.environ.get(logical_variable) == "1",
        compiler_problems={name: text for name, text in problems.items() if text},
    )


def versions() -> dict[str, str | None]:
    """Return the versions that must be the same on all nodes."""
    found: dict[str, str | None] = {"Python": platform.python_version(), "nnag": None}
    with contextlib.suppress(ImportError, AttributeError):
        found["nnag"] = importlib.import_module("nnag").__version__  # a checkout has no metadata
    for name in ("Ray", "torch"):
        found[name] = None
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            # Without the build, such as +cpu, in which a head may differ from its workers.
            found[name] = importlib.metadata.version(name).partition("+")[0]
    return found


def _ask_driver() -> tuple[list[str], str | None, str | None]:
    """Return the GPUs' names and the driver's version, or else why they are not known."""
    command = ["nvidia-smi", "--query-gpu=name,driver_version", "--format=csv,noheader"]
    output, problem = _run(command)
    rows = [line.rpartition(", ") for line in output.splitlines() if ", " in line]
    if problem or not rows:
        return [], None, problem or "nvidia-smi lists no GPU"
    return [name for name, _, _ in rows], rows[0][2], None


def _has_nvidia_card() -> bool:
    for device in _PCI_DEVICES.glob("*"):
        with contextlib.suppress(OSError):
            vendor, kind = ((device / name).read_text() for name in ("vendor", "class"))
            if vendor.startswith(_NVIDIA) and kind.startswith(_DISPLAY_CONTROLLER):
                return True
    return False


def _compiler_problem(language: str, variable: str, *names: str) -> str | None:
    """Build a library against Python's headers and call it, as Triton and torch.compile do."""
    compiler = os.environ.get(variable) or next(filter(shutil.which, names), None)
    if not compiler:
        return f"there is no {' or '.join(names)} on the PATH, and {variable} is not set"
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "check.c" if language == "C" else "check.cpp")
        source.write_text(_SOURCE)
        library = str(source.with_suffix(".so"))
        headers = f"-I{sysconfig.get_path('include')}"
        _, problem = _run([compiler, str(source), "-shared", "-fPIC", headers, "-o", library])
        try:
            if not problem:
                ctypes.CDLL(library).python_minor()
        except (OSError, AttributeError) as error:
            problem = f"what {compiler} has built cannot be loaded ({error})"
        # The same fault must read the same on each node.
        return problem and problem.replace(f"{folder}/", "")


def _run(command: list[str]) -> tuple[str, str | None]:
    """Return a program's output, and what has gone wrong if anything has."""
    program = command[0]
    try:
        process = subprocess.Popen(
            command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, errors="replace"
        )
    except OSError as error:
        return "", f"{program} cannot be started ({error.strerror})"
    try:
        output, _ = process.communicate(timeout=_SECONDS)
    except subprocess.TimeoutExpired:
        process.kill()
        with contextlib.suppress(subprocess.TimeoutExpired):  # stuck in a driver, it never ends
            process.communicate(timeout=1)
        return "", f"{program} has not answered in {_SECONDS} s"
    if process.returncode:
        said = " ".join(output.split())[:200].rstrip(".") or f"exit code {process.returncode}"
        return output, f"{program} has failed ({said})"
    return output, None
