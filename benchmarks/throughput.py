"""Trials a second, against the stock stack."""

import statistics
import tempfile
from collections.abc import Iterator
from typing import Any

from benchmarks.measuring import Row, isolated, timed_sweep
from benchmarks.peer import timed_peer

_WORK = (
    ("nnag, noise, 100 iterations", {"nnag": {"noise": 1}}, False, (150, 5)),
    ("nnag+sgd, 100 epochs", {"nnag+sgd": None}, True, (100, 10)),
)


def measure(trials: int, slow_peer_trials: int | None) -> Iterator[Row]:
    for title, methods, minibatch, targets in _WORK:
        sweep = {"task": "logistic", "budget": {"epochs": 100}, "seeds": 100, "methods": methods}
        _timed(sweep, 1)  # compiles the kernel
        ours = _timed(sweep, trials)
        for report_once, target in zip((False, True), targets, strict=True):
            count = trials if report_once and not minibatch else slow_peer_trials or trials
            # A shared machine's speed drifts within minutes, so ours runs before and after.
            before, theirs = ours, isolated(timed_peer, count, minibatch, report_once)
            ours = _timed(sweep, trials)
            rates = [trials / each["seconds"] for each in (before, ours)]
            peer_rate = count / theirs["seconds"]
            yield Row(
                f"{title}, against the peer{' reporting once' * report_once}",
                f"{rates[0]:.3g} and {rates[1]:.3g} against {peer_rate:.3g} trials/s "
                f"({trials} and {count} trials)",
                statistics.harmonic_mean(rates) / peer_rate,
                at_least=target,
            )
        closing = (
            f"the peer {theirs['start_up']:.1f} s; our ranking and report {ours['closing']:.1f} s"
        )
        yield Row("  start-up, not counted above", closing, ours["start_up"], " s")


def _timed(sweep: dict[str, Any], trials: int) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        return isolated(timed_sweep, sweep | {"trials": trials}, folder)
