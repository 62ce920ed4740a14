"""Verdicts over many runs. A row is a run's tags, or its entry in `nnag verify --json`."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

Row = Mapping[str, Any]
_BOUNDS = {
    "printed": ("verdict", "Theorem 5.1 as printed"),
    "repaired": ("repaired_verdict", "The repaired bound"),
    "own": ("own_verdict", "The methods' own bounds"),
}


def has_verdict(row: Row, *verdicts: str) -> bool:
    return any(row.get(key) in verdicts for key, _ in _BOUNDS.values())


def is_alarming(row: Row) -> bool:
    return has_verdict(row, "violated", "unverifiable")


def count_verdicts(rows: Sequence[Row]) -> dict[str, dict[str, int]]:
    return {
        bound: dict(Counter(row[key] for row in rows if row.get(key)).most_common())
        for bound, (key, _) in _BOUNDS.items()
    }


def theory_answer(counts: Mapping[str, Mapping[str, int]]) -> list[str]:
    return [
        f"{title}: {', '.join(f'{count:,} {verdict}' for verdict, count in found.items())}."
        for bound, (_, title) in _BOUNDS.items()
        if (found := counts.get(bound))
    ]
