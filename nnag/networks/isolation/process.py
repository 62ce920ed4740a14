"""The settings of a process that change what training computes, carried from driver to worker."""

import contextlib
import functools
import os
import pkgutil
import random
import sys
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from nnag.networks.speed import SpeedOptions

_cuda = torch.backends.cuda
# By name: how to read each, and how to set it.
_SWITCHES: dict[str, tuple[Callable[[], Any], Callable[[Any], object]]] = {
    "dtype": (torch.get_default_dtype, torch.set_default_dtype),
    "gradients": (torch.is_grad_enabled, torch.set_grad_enabled),
    "anomalies": (torch.is_anomaly_enabled, torch.set_anomaly_enabled),
    "deterministic": (torch.get_deterministic_debug_mode, torch.set_deterministic_debug_mode),
    "matmul": (torch.get_float32_matmul_precision, torch.set_float32_matmul_precision),
    "flash attention": (_cuda.flash_sdp_enabled, _cuda.enable_flash_sdp),
    "efficient attention": (_cuda.mem_efficient_sdp_enabled, _cuda.enable_mem_efficient_sdp),
    "cudnn attention": (_cuda.cudnn_sdp_enabled, _cuda.enable_cudnn_sdp),
    "plain attention": (_cuda.math_sdp_enabled, _cuda.enable_math_sdp),
    "arguments": (lambda: sys.argv, lambda words: setattr(sys, "argv", words)),
    "NumPy's errors": (np.geterr, lambda errors: np.seterr(**errors)),
}
_ATTRIBUTES = (
    "torch.backends:cudnn.enabled",
    "torch.backends:cudnn.benchmark",
    "torch.backends:cudnn.deterministic",
    "torch.backends:cudnn.allow_tf32",
    "torch.backends:fp32_precision",
    "torch.backends:cuda.matmul.fp32_precision",
    "torch.backends:cudnn.conv.fp32_precision",
    "torch.backends:cudnn.rnn.fp32_precision",
    "torch.backends:mkldnn.matmul.fp32_precision",
    "torch.backends:mkldnn.enabled",
    "PIL.Image:MAX_IMAGE_PIXELS",
    "PIL.ImageFile:LOAD_TRUNCATED_IMAGES",
)
_UNREADABLE = object()
_RAISE_UNLESS_DETERMINISTIC = 2  # for `set_deterministic_debug_mode`
# cuBLAS repeats its results only with one of these. It is read at the process's first product.
_WORKSPACE, _FIXED_WORKSPACES = "CUBLAS_WORKSPACE_CONFIG", (":4096:8", ":16:8")


@dataclass(frozen=True)
class ProcessSettings:
    """torch's and Pillow's global switches, the arguments, the environment and the folder."""

    switches: dict[str, object]
    folder: Path
    environment: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def current(cls, environment: Mapping[str, str] | None = None) -> "ProcessSettings":
        """Read this process's settings. Of its environment variables, take only the given ones."""
        return cls(_current_switches(), Path.cwd(), environment or {})

    def as_asked(self, speed: SpeedOptions) -> "ProcessSettings":
        """Apply a sweep's keys `deterministic` and `tf32`, which win over the user's own code.

        Without the first, cuDNN is deterministic unless it is asked to find its fastest way.
        """
        switches, environment = self.switches.copy(), dict(self.environment)
        if speed.deterministic is not None:
            switches["deterministic"] = _RAISE_UNLESS_DETERMINISTIC if speed.deterministic else 0
            switches["torch.backends:cudnn.deterministic"] = speed.deterministic
            switches["torch.backends:cudnn.benchmark"] = not speed.deterministic
        elif not switches["torch.backends:cudnn.benchmark"]:
            switches["torch.backends:cudnn.deterministic"] = True
        if speed.deterministic and environment.get(_WORKSPACE) not in _FIXED_WORKSPACES:
            environment[_WORKSPACE] = _FIXED_WORKSPACES[0]
        if speed.tf32 is not None:
            for name, value in _tf32_switches(speed.tf32).items():
                switches.pop(name, None)  # so that they are set in this order
                switches[name] = value
        return replace(self, switches=switches, environment=environment)

    @contextlib.contextmanager
    def applied(self) -> Iterator[None]:
        """Give the process these settings for a while."""
        for name in self.switches.keys() - _SWITCHES.keys():
            _place_of(name)  # which imports its module
        with settings_kept(), contextlib.ExitStack() as stack:
            _set(self.switches)
            if self.folder.is_dir():
                stack.enter_context(contextlib.chdir(self.folder))
            for name, value in self.environment.items():
                stack.callback(_set_variable, name, os.environ.get(name))
                os.environ[name] = value
            yield


@contextlib.contextmanager
def settings_kept() -> Iterator[None]:
    """Undo what the user's code does to the switches, and let seeds reach its generators."""
    before = _current_switches()
    # `np.random.default_rng()` without a seed asks this function for one. It is the system's.
    bit_generator: Any = np.random.bit_generator
    entropy = bit_generator.randbits
    bit_generator.randbits = random.getrandbits
    try:
        yield
    finally:
        bit_generator.randbits = entropy
        _set(before)


@contextlib.contextmanager
def without_tf32() -> Iterator[None]:
    """Keep all the bits of float32 in products and convolutions, for a while."""
    with settings_kept():
        _set(_tf32_switches(allowed=False))
        yield


def _tf32_switches(allowed: bool) -> dict[str, object]:
    """Return torch's old switches and then its new ones, since it raises where they disagree."""
    precision = "tf32" if allowed else "ieee"
    return {
        "matmul": "high" if allowed else "highest",
        "torch.backends:cudnn.allow_tf32": allowed,
        "torch.backends:cuda.matmul.fp32_precision": precision,
        "torch.backends:cudnn.conv.fp32_precision": precision,
        "torch.backends:cudnn.rnn.fp32_precision": precision,
        "torch.backends:mkldnn.matmul.fp32_precision": "ieee",  # a CPU's, which "high" sets too
    }


def _current_switches() -> dict[str, object]:
    loaded = (name for name in _ATTRIBUTES if name.partition(":")[0] in sys.modules)
    values = {name: _read(name) for name in (*_SWITCHES, *loaded)}
    return {name: value for name, value in values.items() if value is not _UNREADABLE}


def _read(name: str) -> object:
    try:
        return _SWITCHES[name][0]() if name in _SWITCHES else getattr(*_place_of(name))
    except RuntimeError:  # torch refuses to read an old TF32 switch once a new one has been set
        return _UNREADABLE


@functools.cache
def _place_of(name: str) -> tuple[object, str]:
    """Return the object that holds one of `_ATTRIBUTES`, and the attribute's own name."""
    module, _, path = name.partition(":")
    holder, _, attribute = path.rpartition(".")
    return pkgutil.resolve_name(f"{module}:{holder}"), attribute


def _set(switches: dict[str, object]) -> None:
    for name, value in switches.items():
        if _read(name) == value:  # to set even the same value would mix the TF32 switches
            continue
        if name in _SWITCHES:
            _SWITCHES[name][1](value)
        else:
            setattr(*_place_of(name), value)


def _set_variable(name: str, value: str | None) -> None:
    if value is None:
        os.environ.pop(name, None)
    else:
        os.environ[name] = value
