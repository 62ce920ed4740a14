"""Send a script's scores to its sweep."""

import contextlib
import json
import os
import sys
import time
from collections.abc import Mapping
from typing import Any

from nnag.scripts.channel import REPORT_MARK, Channel

_SECONDS_BETWEEN_LOOKS = 0.002


def report(scores: Mapping[str, Any] | None = None, /, **named: Any) -> None:
    """Record numbers in the trial's curves. The objective's last value is the seed's result.

    Outside a sweep they are printed as a line of JSON. Among the processes of a distributed
    script, only rank 0's count. The call may wait while the sweep copies `checkpoint_dir`.

    Args:
        scores: Numbers by name, for names such as `val/loss` that no keyword can have.
        named: More numbers. `step` says how far training has come.

    Example:
        >>> report(step=10, val_loss=0.31)
        {"step": 10, "val_loss": 0.31}
    """
    if _rank() != 0:
        return
    line = json.dumps({**(scores or {}), **named}, default=_as_number)
    channel = Channel.of_this_process()
    if not channel:
        print(line, flush=True)
        return
    with contextlib.suppress(AttributeError, OSError, ValueError):  # it may be closed, or None
        sys.stdout.flush()
    _write(channel, line)
    try:
        channel.checkpoint_wanted.rename(channel.script_waits)
    except FileNotFoundError:
        return
    _write(channel, "")  # which wakes the worker
    while channel.script_waits.exists():
        time.sleep(_SECONDS_BETWEEN_LOOKS)


def _write(channel: Channel, line: str) -> None:
    with channel.output.open("wb") as pipe:
        pipe.write(REPORT_MARK + line.encode() + b"\n")


def _rank() -> int:
    distributed = sys.modules.get("torch.distributed")
    if distributed and distributed.is_available() and distributed.is_initialized():
        return distributed.get_rank()
    rank = os.environ.get("RANK", "")
    return int(rank) if rank.isdecimal() else 0


def _as_number(value: Any) -> Any:
    """Turn a tensor or a NumPy scalar into one of Python's numbers."""
    try:
        return value.item() if hasattr(value, "item") else float(value)
    except (RuntimeError, TypeError, ValueError):
        kind = type(value).__name__
        raise TypeError(f"nnag.report takes single numbers, and this {kind} is none.") from None
