"""The record of a rehearsal: a trial in miniature, which runs before a sweep depends on it."""

from dataclasses import dataclass

from nnag.methods.torch_optimizer import Conventions

REHEARSED_STEPS = 3  # of a user's method


@dataclass(frozen=True)
class Rehearsal:
    """What a rehearsal has shown. A field that it did not look at has its harmless default."""

    repeatable: bool = True  # the same seed gives the same result
    resumable: bool = True  # and so does a checkpoint
    conventions: Conventions | None = None  # that its optimizer has shown
    change: float = 0.0  # a measure of how far it moved, to compare with another rehearsal's
    left_out: tuple[str, ...] = ()  # the names of the weights that no optimizer has
    renews_batch_norm: bool = False
    moves_before_torchs_step: bool = False  # which it hands a closure that it can do without
    has_lr_overwritten: bool = False  # it sets its own, and so does a schedule
