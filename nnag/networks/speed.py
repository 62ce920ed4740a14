"""What a sweep may ask of torch, to trade exactness or start-up time for speed."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SpeedOptions:
    """The task's keys of these names. None leaves a switch as the user's code or torch has it."""

    compile: bool = False
    tf32: bool | None = None
    deterministic: bool | None = None
    fused: bool = False
