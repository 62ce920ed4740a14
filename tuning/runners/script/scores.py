"""The numbers that a script has reported on one seed."""

import bisect
from array import array
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from nnag.errors import shorten

MOST_NAMES = 100
_MOST_CHARACTERS = 3500  # of all names together, which one of MLflow's tags has to hold
_LAST_STEP = 2**53


@dataclass
class Curve:
    """One name's values. Its steps rise."""

    steps: "array[int]" = field(default_factory=lambda: array("q"))
    values: "array[float]" = field(default_factory=lambda: array("d"))
    seconds: "array[float]" = field(default_factory=lambda: array("d"))  # since the script began

    def put(self, step: int, value: float, seconds: float) -> int:
        """Add a value in place of those from its step on, and return how many those were."""
        kept = bisect.bisect_left(self.steps, step)
        replaced = len(self.steps) - kept
        del self.steps[kept:], self.values[kept:], self.seconds[kept:]
        self.steps.append(step)
        self.values.append(value)
        self.seconds.append(seconds)
        return replaced


class Scores:
    """A curve for each name. A resumed script repeats some steps, and its new values count."""

    def __init__(self, objective: str, step_name: str) -> None:
        self._objective = objective
        self._step_name = step_name
        self.curves: dict[str, Curve] = {}
        self.warnings: dict[str, None] = {}  # in the order in which they arose
        self.names_of_this_run: set[str] = set()  # since the script last started
        self._step: int | None = None  # the latest that the script has named

    @property
    def objective(self) -> Curve | None:
        """The objective's curve, once it has a value."""
        return self.curves.get(self._objective)

    @property
    def seconds(self) -> float:
        """The time of the latest report."""
        return max((curve.seconds[-1] for curve in self.curves.values()), default=0.0)

    def add(self, report: Mapping[str, float], seconds: float) -> None:
        """Take in one report.

        Without a step, it belongs to the latest one. If there was none, each name's reports are
        counted from 1.
        """
        if self._step_name in report:
            self._take_step(report[self._step_name])
        for name, value in report.items():
            if name == self._step_name or not self._has_room_for(name):
                continue
            curve = self.curves.setdefault(name, Curve())
            following = curve.steps[-1] + 1 if curve.steps else 1
            replaced = curve.put(following if self._step is None else self._step, value, seconds)
            if replaced > 1 and name in self.names_of_this_run:
                self.warn(
                    f"`{self._step_name}` went back during a run, so the curves have lost the "
                    "values from there on. Set task.step_name to a number that only rises."
                )
            self.names_of_this_run.add(name)

    def warn(self, sentence: str) -> None:
        """Note a doubt on how the script's reports were read."""
        self.warnings[sentence] = None

    def as_json(self) -> dict[str, Any]:
        """Return what a checkpoint keeps."""
        curves = {
            name: [curve.steps.tolist(), curve.values.tolist(), curve.seconds.tolist()]
            for name, curve in self.curves.items()
        }
        return {"curves": curves, "step": self._step, "warnings": list(self.warnings)}

    def restore(self, saved: Mapping[str, Any]) -> None:
        """Go on from what `as_json` gave."""
        for name, (steps, values, seconds) in saved["curves"].items():
            self.curves[name] = Curve(array("q", steps), array("d", values), array("d", seconds))
        self._step = saved["step"]
        self.warnings = dict.fromkeys(saved["warnings"])

    def _take_step(self, step: float) -> None:
        if 0 <= step <= _LAST_STEP and step.is_integer():
            self._step = int(step)
            return
        self._step = None
        self.warn(
            f"`{self._step_name}` is not always a whole number of 0 or more, so some reports were "
            "counted instead. Set task.step_name to one that is."
        )

    def _has_room_for(self, name: str) -> bool:
        if name in self.curves or name == self._objective:
            return True
        characters = len(name) + sum(map(len, self.curves))
        if len(self.curves) < MOST_NAMES and characters <= _MOST_CHARACTERS:
            return True
        self.warn(
            f"The script reports over {MOST_NAMES} names, or very long ones. Those after "
            f"`{shorten(next(reversed(self.curves), ''))}` get no curve."
        )
        return False
