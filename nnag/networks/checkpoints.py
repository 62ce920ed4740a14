"""A trial's checkpoint: each seed's state, in a versioned file that holds no code."""

import io
import math
import warnings
from dataclasses import asdict
from typing import Any

import torch

from nnag.networks.clock import Clock, Spent
from nnag.networks.learner import Learner, LearnerState
from nnag.networks.record import Mark
from nnag.networks.replica import ReplicaState
from nnag.trace import ERROR, LOSS

FORMAT_VERSION = 2


class FinalState(ReplicaState):
    """A seed of a trial that has ended."""

    scores: dict[str, float]  # its last, on the validation set


def to_resume(learners: list[Learner], variance: float) -> bytes:
    """Return a checkpoint with all that `restore` needs. `variance` is the estimate of σ²."""
    states = [learner.state_dict() for learner in learners]
    return to_bytes({"format": FORMAT_VERSION, "variance": variance, "seeds": states})


def for_scoring(learners: list[Learner]) -> bytes:
    """Return the checkpoint of a trial that has ended, with only its weights and scores."""
    seeds = [
        learner.replica.state_dict() | {"scores": learner.record["marks"][-1]["scores"]}
        for learner in learners
    ]
    return to_bytes({"format": FORMAT_VERSION, "seeds": seeds})


def joined_for_scoring(checkpoints: list[bytes]) -> bytes:
    """Join checkpoints of `for_scoring` into one with all their seeds."""
    seeds = [state for checkpoint in checkpoints for state in final_states(checkpoint)]
    return to_bytes({"format": FORMAT_VERSION, "seeds": seeds})


def restore(learners: list[Learner], checkpoint: bytes, is_repeatable: bool = True) -> float:
    """Bring each seed to where it was, and return the estimate of σ²."""
    saved = _load(checkpoint)
    for learner, state in zip(learners, saved["seeds"], strict=True):
        if saved["format"] == 1:
            state = _from_format_1(state, saved["steps"], learner.clock)
        learner.load_state_dict(state, is_repeatable=is_repeatable)
    return saved["variance"]


def final_states(checkpoint: bytes) -> list[FinalState]:
    """Return each seed's weights and last scores, from a checkpoint of `for_scoring`."""
    saved = _load(checkpoint)
    if saved["format"] == 1:
        for state in saved["seeds"]:
            state["scores"] = _scores_in_format_1(state.pop("record"))[-1]
    return saved["seeds"]


def to_bytes(value: object) -> bytes:
    """Return the bytes that `torch.save` writes for a value."""
    buffer = io.BytesIO()
    torch.save(value, buffer)
    return buffer.getvalue()


def _load(checkpoint: bytes) -> dict[str, Any]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Validating sparse tensor")
        saved = torch.load(io.BytesIO(checkpoint), map_location="cpu", weights_only=True)
    if saved["format"] not in range(1, FORMAT_VERSION + 1):
        raise RuntimeError(f"The checkpoint has format {saved['format']}. Upgrade nnag.")
    return saved


def _from_format_1(state: Any, steps: int, clock: Clock) -> LearnerState:
    """Upgrade a seed's state. Format 1 was taken between two epochs, and counted them as planned.

    Its first versions lack the evaluations, which were one for each step, and the watch.
    """
    record, plan = state["record"], clock.plan
    epochs = len(record["epochs"])
    extra = record.pop("extra_evaluations", [0] * epochs)
    record["marks"] = []
    for row, scores in enumerate(_scores_in_format_1(record)):
        taken = (row + 1) * steps // epochs
        record["marks"].append(
            Mark(
                steps=taken,
                passes=float(plan.passes(taken, extra[row])),
                share=min(taken / plan.steps, 1.0),
                seconds=math.nan,
                loss=record["epochs"][row][0],
                scores=scores,
            )
        )
    del record["epochs"]
    record.pop("metrics", None)
    gradients = state.pop("counts", {"evaluations": steps})["evaluations"]
    samples = round(epochs * clock.pass_size.samples)
    spent = Spent(steps, gradients, samples, epochs, round(gradients * plan.step_cost, 9))
    earlier = {"watch": None, "within_pass": None, "in_training_mode": False}
    return earlier | state | {"spent": asdict(spent)}


def _scores_in_format_1(record: dict[str, Any]) -> list[dict[str, float]]:
    metrics = record.get("metrics", {})
    return [
        {LOSS: loss, ERROR: error} | {name: curve[row] for name, curve in metrics.items()}
        for row, (_, loss, error) in enumerate(record["epochs"])
    ]
