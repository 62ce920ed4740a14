"""What a few steps of a user's method show, on either kind of task."""

from dataclasses import dataclass

REHEARSED_STEPS = 3


@dataclass(frozen=True)
class Rehearsal:
    """The findings. The defaults are those of a method that needs no steps to be trusted."""

    evaluations: int = 1  # the gradients that its first step took
    change: float = 0.0  # a measure of how far it moved, to compare with another rehearsal's
    resumable: bool = True  # a checkpoint holds all its state
