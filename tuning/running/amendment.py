"""An amendment that has been worked out, as it is shown to the user and as it is stored."""

from dataclasses import asdict, dataclass
from datetime import UTC, datetime

from nnag.errors import counted
from tuning.core.amendments import AmendmentRecord, RemovedMethod
from tuning.core.trials import Trial
from tuning.planning.plan import AnyPlan


@dataclass(frozen=True)
class Effect:
    """What an amendment does to one method's trials on one task."""

    task: str
    method: str
    kept: int  # with the results that they have
    retired: int
    to_run: int
    reasons: dict[str, int]  # why trials are retired, each with their number


@dataclass(frozen=True)
class Amendment:
    """The step from a stored sweep to the sweep that its file now describes."""

    plan: AnyPlan
    changes: list[str]  # sentences, without a capital or a full stop
    effects: list[Effect]
    notes: list[str]
    trials: list[Trial]  # those that it changes, in every stage, as they are afterwards
    removed: list[RemovedMethod]
    steered_otherwise: list[str]  # as in `AmendmentRecord`

    @property
    def planned(self) -> int:
        """How many trials the amended sweep will have."""
        return sum(effect.kept + effect.to_run for effect in self.effects)

    def as_record(self) -> AmendmentRecord:
        """Return its entry in the sweep's history."""
        date = datetime.now(UTC).date().isoformat()
        return AmendmentRecord(
            date=date,
            changes=self.changes,
            retired=self._total("retired"),
            removed=self.removed,
            steered_otherwise=self.steered_otherwise,
        )

    def as_json(self) -> dict[str, object]:
        """Return what `--json` shows of it."""
        return {
            "changes": self.changes,
            **{name: self._total(name) for name in ("kept", "retired", "to_run")},
            "methods": [asdict(effect) for effect in self.effects],
            "notes": self.notes,
        }

    def lines(self) -> list[str]:
        """Describe it for a terminal or a log."""
        totals = (
            f"That keeps {counted(self._total('kept'), 'trial')}, retires "
            f"{self._total('retired'):,}, and leaves {self._total('to_run'):,} to run."
        )
        return [
            f"Changes to {self.plan.name}:",
            *(f"- {change}" for change in self.changes),
            totals,
            "",
            *self._table(),
            "",
            *self.notes,
        ]

    def _total(self, name: str) -> int:
        return sum(getattr(effect, name) for effect in self.effects)

    def _table(self) -> list[str]:
        rows = [["task", "method", "kept", "retired", "to run", "why retired"]]
        for effect in self.effects:
            counts = (f"{count:,}" for count in (effect.kept, effect.retired, effect.to_run))
            reasons = [f"{reason} ({count:,})" for reason, count in effect.reasons.items()]
            why = "; ".join(reasons if len(reasons) > 1 else effect.reasons)
            rows.append([effect.task, effect.method, *counts, why])
        columns = [column for column in zip(*rows, strict=True) if any(column[1:])]
        padded = [[cell.ljust(max(map(len, column))) for cell in column] for column in columns]
        return ["  ".join(row).rstrip() for row in zip(*padded, strict=True)]
