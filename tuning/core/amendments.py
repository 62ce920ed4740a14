"""What the store and MLflow keep of the amendments that were made to a sweep."""

from typing import TypedDict


class AmendmentRecord(TypedDict):
    """One amendment, in a sweep's history."""

    date: str
    changes: list[str]  # sentences, without a capital or a full stop
    retired: int  # trials


class Amended(TypedDict, total=False):
    """What amendments have changed of one trial. It is empty if none has touched the trial."""

    number: int  # of the latest that has, counted from 1
    added: list[str]  # keys of its setting, with the values that it ran with by default
    target: float | None  # that its costs refer to, where MLflow may have another
    cost: list[float | None]  # to that target, as `CostToTarget` has it
    seeds: int  # of a retired trial, whose task may be gone
