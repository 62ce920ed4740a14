"""A trial's checkpoint: each seed's state, in a versioned file that holds no code."""

import io
import warnings
from typing import TypedDict

import torch

from nnag.networks.learner import Learner, LearnerState

FORMAT_VERSION = 1


class _Checkpoint(TypedDict):
    format: int
    steps: int
    variance: float  # the estimate of σ²
    seeds: list[LearnerState]


def to_resume(learners: list[Learner], steps: int, variance: float) -> bytes:
    """All that `restore` needs."""
    states = [learner.state_dict() for learner in learners]
    return to_bytes(
        _Checkpoint(format=FORMAT_VERSION, steps=steps, variance=variance, seeds=states)
    )


def for_scoring(learners: list[Learner]) -> bytes:
    """Of a trial that has ended. It holds only what `final_states` is asked for."""
    seeds = [
        each.replica.state_dict()
        | {"record": {"epochs": each.record["epochs"], "metrics": each.record["metrics"]}}
        for each in learners
    ]
    return to_bytes({"format": FORMAT_VERSION, "seeds": seeds})


def joined_for_scoring(checkpoints: list[bytes]) -> bytes:
    """One like those of `for_scoring`, with the seeds of several."""
    seeds = [state for checkpoint in checkpoints for state in final_states(checkpoint)]
    return to_bytes({"format": FORMAT_VERSION, "seeds": seeds})


def restore(learners: list[Learner], checkpoint: bytes) -> tuple[int, float]:
    """Bring each seed to where it was. Returns the steps taken, and the estimate of σ²."""
    saved = _load(checkpoint)
    for learner, state in zip(learners, saved["seeds"], strict=True):
        # Before optimizers could take closures these were not stored: a step was one evaluation.
        state.setdefault("counts", {"steps": saved["steps"], "evaluations": saved["steps"]})
        state["record"].setdefault("extra_evaluations", [0] * len(state["record"]["epochs"]))
        learner.load_state_dict(state)
    return saved["steps"], saved["variance"]


def final_states(checkpoint: bytes) -> list[LearnerState]:
    """Each seed's weights, with the record of its scores."""
    return _load(checkpoint)["seeds"]


def to_bytes(value: object) -> bytes:
    """As `torch.save` writes it."""
    buffer = io.BytesIO()
    torch.save(value, buffer)
    return buffer.getvalue()


def _load(checkpoint: bytes) -> _Checkpoint:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Validating sparse tensor")
        saved = torch.load(io.BytesIO(checkpoint), map_location="cpu", weights_only=True)
    if saved["format"] != FORMAT_VERSION:
        raise RuntimeError(f"The checkpoint has format {saved['format']}. Upgrade nnag.")
    for state in saved["seeds"]:
        state["record"].setdefault("metrics", {})  # not stored before problems could have any
    return saved
