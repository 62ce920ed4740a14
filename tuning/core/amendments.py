"""What the store and MLflow keep of the amendments that were made to a sweep."""

from typing import NotRequired, TypedDict


class RemovedMethod(TypedDict):
    """A method that an amendment has removed, whose attempts count for a later one of its kind."""

    label: str
    identity: str  # as `identity_of` gives it
    next_trial: int  # the number of the first trial after its removal


class AmendmentRecord(TypedDict):
    """One amendment, in a sweep's history."""

    date: str
    changes: list[str]  # sentences, without a capital or a full stop
    retired: int  # trials
    removed: NotRequired[list[RemovedMethod]]
    # The methods that then had trials which a sampler proposed under the other `tuning`.
    steered_otherwise: NotRequired[list[str]]


class Amended(TypedDict, total=False):
    """What amendments have changed of one trial. It is empty if none has touched the trial."""

    number: int  # of the latest that has, counted from 1
    added: list[str]  # keys of its setting, with the values that it ran with by default
    target: float | None  # that its costs refer to, where MLflow may have another
    cost: list[float | None]  # to that target, as `CostToTarget` has it
    seeds: int  # of a retired trial, whose task may be gone
