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
    """Return a checkpoint with all that `restore` needs."""
    states = [learner.state_dict() for learner in learners]
    return to_bytes(
        _Checkpoint(format=FORMAT_VERSION, steps=steps, variance=variance, seeds=states)
    )


def for_scoring(learners: list[Learner]) -> bytes:
    """Return the checkpoint of a trial that has ended, with only its weights and scores."""
    seeds = []
    for learner in learners:
        scores = {"epochs": learner.record["epochs"], "metrics": learner.record["metrics"]}
        seeds.append(learner.replica.state_dict() | {"record": scores})
    return to_bytes({"format": FORMAT_VERSION, "seeds": seeds})


def joined_for_scoring(checkpoints: list[bytes]) -> bytes:
    """Join checkpoints of `for_scoring` into one with all their seeds."""
    seeds = [state for checkpoint in checkpoints for state in final_states(checkpoint)]
    return to_bytes({"format": FORMAT_VERSION, "seeds": seeds})


def restore(learners: list[Learner], checkpoint: bytes) -> tuple[int, float]:
    """Bring each seed to where it was. Returns the steps taken, and the estimate of σ²."""
    saved = _load(checkpoint)
    for learner, state in zip(learners, saved["seeds"], strict=True):
        learner.load_state_dict(state)
    return saved["steps"], saved["variance"]


def final_states(checkpoint: bytes) -> list[LearnerState]:
    """Return each seed's weights, with the record of its scores."""
    return _load(checkpoint)["seeds"]


def to_bytes(value: object) -> bytes:
    """Return the bytes that `torch.save` writes for a value."""
    buffer = io.BytesIO()
    torch.save(value, buffer)
    return buffer.getvalue()


def _load(checkpoint: bytes) -> _Checkpoint:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Validating sparse tensor")
        saved = torch.load(io.BytesIO(checkpoint), map_location="cpu", weights_only=True)
    if saved["format"] != FORMAT_VERSION:
        raise RuntimeError(f"The checkpoint has format {saved['format']}. Upgrade nnag.")
    _upgrade(saved)
    return saved


def _upgrade(saved: _Checkpoint) -> None:
    """Add the keys that earlier versions did not store within this format."""
    for state in saved["seeds"]:
        record = state["record"]
        record.setdefault("metrics", {})
        if "optimizer" not in state:  # it is only for scoring
            continue
        # Before optimizers could take closures, a step was one evaluation.
        state.setdefault("counts", {"steps": saved["steps"], "evaluations": saved["steps"]})
        record.setdefault("extra_evaluations", [0] * len(record["epochs"]))
        # Before 0.5 no seed was watched. Nor can it be from here on, since k was not counted.
        state.setdefault("watch", None)
