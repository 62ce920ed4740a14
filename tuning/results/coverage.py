"""Say which kinds of luck the intervals of the test scores cover."""

from nnag.errors import counted
from tuning.results.reading import Results
from tuning.results.winners import MethodResult


def coverage_sentence(results: Results, methods: list[MethodResult]) -> str | None:
    """Return the sentence, or None if no test score has an interval."""
    shown = [method for method in methods if (score := method.test_score()) and score.ends]
    if not shown:
        return None
    luck = "searches" if len(shown[0].winners) > 1 else "seeds"
    start = f"The interval of the test {results.objective.noun} covers the luck of the {luck}"
    if samples := results.sweep["test_samples"]:
        return f"{start}, and of drawing {counted(samples, 'test sample')}."
    return f"{start} only, and not of drawing the test set."
