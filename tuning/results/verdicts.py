"""Verdicts over many runs. A row is a run's tags, or its entry in `nnag verify --json`."""

from collections import Counter
from collections.abc import Mapping, Sequence

from nnag.theory.catalogue import field_name, headings
from nnag.theory.evidence import Verdict

Row = Mapping[str, object]


def has_verdict(row: Row, *verdicts: Verdict) -> bool:
    """Whether any bound gives the run one of these."""
    return any(row.get(field_name(key, "verdict")) in verdicts for key in headings())


def is_alarming(row: Row) -> bool:
    """Whether the run makes `nnag verify` exit 1."""
    return has_verdict(row, Verdict.VIOLATED, Verdict.UNVERIFIABLE)


def count_verdicts(rows: Sequence[Row]) -> dict[str, dict[str, int]]:
    """By bound and verdict, the most common first."""
    counts = {}
    for key in headings():
        verdicts = (row.get(field_name(key, "verdict")) for row in rows)
        counts[key] = dict(Counter(str(each) for each in verdicts if each).most_common())
    return counts


def theory_answer(counts: Mapping[str, Mapping[str, int]]) -> list[str]:
    """A sentence for each bound that has any verdicts."""
    return [
        f"{heading}: {', '.join(f'{count:,} {verdict}' for verdict, count in found.items())}."
        for key, heading in headings().items()
        if (found := counts.get(key))
    ]
