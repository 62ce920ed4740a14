"""How well an NNAG method does where Theorem 5.1 speaks of it."""

from nnag.theory.evidence import CLAIMS
from tuning.results.reading import Results
from tuning.results.runs import Run
from tuning.results.winners import MethodResult
from tuning.tracking.records import describe_setting


def best_in_theorem(results: Results, label: str) -> Run | None:
    """Return a method's best trial that meets the hypotheses and has reached k0."""
    return next(filter(_is_covered, results.completed(label)), None)


def in_theorem_sentence(results: Results, method: MethodResult) -> str | None:
    """Set the best covered trial against a winner that is not covered, if any setting could be."""
    winner, label = method.best.run, method.label
    if _is_covered(winner) or results.facts.optimum is None or method.reshuffles:
        return None
    outside = f"Theorem 5.1 does not cover {label}'s best setting"
    if not (best := best_in_theorem(results, label)):
        return f"{outside}, nor any other that was tried." if method.space.searched else None
    setting = describe_setting({name: best.params[name] for name in method.space.searched})
    count = sum(map(_is_covered, results.completed(label)))
    which = "The one trial" if count == 1 else f"The best of the {count:,} trials"
    winners_result = _result(results, winner).removeprefix("a ")
    return (
        f"{outside}. {which} that it covers has {setting}, and on its search's seeds "
        f"{_result(results, best)}, against the winner's {winners_result}. To tune within the "
        "theorem, set `search.require: theorem`."
    )


def _is_covered(run: Run) -> bool:
    return run.tags.get("verdict") in CLAIMS


def _result(results: Results, run: Run) -> str:
    if (passes := run.outcome.passes_to_target) is not None:
        return f"{passes:.3g} passes to the {results.rounding_target}"
    return f"a gap of {run.objective:.3g}"
