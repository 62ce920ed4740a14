"""What must be said of results that an earlier release has stored."""

from collections.abc import Iterator

import nnag
from nnag.errors import listed
from nnag.methods.method import TaskFamily
from nnag.methods.own import CodeKind
from tuning.results.reading import Results
from tuning.results.runs import Run
from tuning.sweepfile.kinds import TASK_KINDS

_WITH_FLAWS = ("0.1.0", "0.8.0")  # which docs/upgrading.md lists
_WHERE_TO_READ = 'See "Networks whose results were wrong" in docs/upgrading.md.'


def ran_in_earlier_release(results: Results) -> bool:
    """Tell whether another release than this one has run any trial that counts."""
    releases = {_last_driven_by(results), *map(_release_of, results.runs)}
    return bool(releases - {"", nnag.__version__})


def release_warnings(results: Results) -> Iterator[str]:
    """Warn of the results that a release's known flaws may have made wrong.

    Only the user's code can tell whether they have. A resume loads it, and refuses a wrong problem.
    """
    if not (runs := [run for run in results.runs if _release_of(run) in _WITH_FLAWS]):
        return
    kind = results.sweep["definition"]["task"]["kind"]
    if kind == "torch" and (release := _last_driven_by(results)) in _WITH_FLAWS:
        yield (
            f"An earlier release, {release}, ran this sweep. It trained or scored some problems "
            f"wrongly, so these results may be wrong. {_WHERE_TO_READ} `nnag run` on the sweep "
            "tells whether they are."
        )
    own = {k for k, space in results.spaces.items() if space.code_kind is CodeKind.OPTIMIZER}
    labels = sorted(own & {run.method for run in runs})
    if labels and TASK_KINDS[kind].family is TaskFamily.NETWORK:
        yield (
            f"An earlier release ran trials of {listed(labels)}. It drove some optimizers wrongly, "
            f"so their results may be wrong. {_WHERE_TO_READ}"
        )


def _last_driven_by(results: Results) -> str:
    return results.sweep.get("versions", {}).get("nnag", "").partition("+")[0]


def _release_of(run: Run) -> str:
    return run.tags.get("code_version", "").partition("+")[0]
