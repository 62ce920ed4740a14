"""The weights of a winner, as the state dict that its run has in MLflow."""

from collections.abc import Callable

from nnag.errors import InputError, listed, shorten, suggest
from nnag.methods.extras import TASK, with_prefix_removed
from nnag.methods.method import TaskFamily
from tuning.publishing.fixed_entries import family_of
from tuning.publishing.output import Output
from tuning.results.comparison import Comparison
from tuning.results.doubts import another_setting_warning
from tuning.results.earlier_releases import release_warnings
from tuning.results.overall import AnyComparison
from tuning.results.reading import Results
from tuning.results.runs import Run
from tuning.tracking.records import describe_setting


def best_weights(
    comparison: AnyComparison,
    method: str | None,
    download: Callable[[Run], bytes | None],
    doubts: list[str],
) -> Output:
    """Return the weights of a method's winner, by default of the best method's."""
    comparison = _of_network(comparison)
    results = comparison.results
    where = f" on {results.task}" if results.task else ""
    if method is not None and method not in results.spaces:
        hint = suggest(method, results.spaces)
        raise InputError(f"The sweep has no method {shorten(method)!r}{where}. {hint}")
    chosen = next((each for each in comparison.methods if method in (None, each.label)), None)
    if not chosen:
        who = f"{method} has no" if method else "No method has a"
        raise InputError(f"{who} winner{where}, so there are no weights.")
    run = chosen.best.run
    if another_setting_warning(results, chosen):
        raise InputError(
            f"The shared setting of {chosen.label} has no result{where} that ranks, so there are "
            "no weights for it. `nnag export` has its trials."
        )
    if not (content := download(run)):
        raise InputError(
            f"{run.method}'s winner{where}, trial {run.number}, has no weights in MLflow. They "
            "are stored when a search has ended and its winner is tested. Let the sweep finish, "
            "or run it again."
        )
    whose = f"These are the weights of {run.method}'s winner{where}, trial {run.number}"
    notes = [f"{whose}, with {describe_setting(run.params)}."]
    seed, sentence = _best_seed(results, run)
    notes.append(sentence)
    if arguments := with_prefix_removed(TASK, run.params):
        call = ", ".join(f"{name}={value!r}" for name, value in arguments.items())
        notes.append(f"They fit `Problem.model({call})`.")
    warnings = [*doubts, *release_warnings(results)]
    if chosen.best.outcome.objective is None:
        warnings.append(f"This setting {chosen.why_no_result} on fresh seeds.")
    details = {"task": results.task or None, "method": run.method, "trial": run.number}
    return Output(content, notes, warnings, {**details, "seed": seed, "params": run.params})


def _of_network(comparison: AnyComparison) -> Comparison:
    """Return the comparison on the sweep's only network."""
    tasks = {"": comparison} if isinstance(comparison, Comparison) else comparison.tasks
    networks = {
        k: each for k, each in tasks.items() if family_of(each.results) is TaskFamily.NETWORK
    }
    if len(networks) > 1:
        raise InputError(f"Several tasks have weights. Add --task with one of: {listed(networks)}.")
    if networks:
        return next(iter(networks.values()))
    if any(each.results.is_of_script for each in tasks.values()):
        raise InputError(
            "nnag keeps weights only of the networks that it trains itself. A script saves its "
            "own. To run it again with the winners' settings, export them to a .yaml file."
        )
    raise InputError(
        "nnag keeps weights only of networks, and a convex trial has none. For the winners' "
        "settings, export to a .yaml file."
    )


def _best_seed(results: Results, run: Run) -> tuple[int | None, str]:
    """Find the seed that `score_winner` has chosen, and say which it is."""
    result = results.result(run)
    if not (result and result.evidence):
        return None, "They are from the seed that validated best. Its trace is lost."
    scores = result.scores[-1]
    place = int(scores.argmax() if results.objective.maximise else scores.argmin())
    seed, score = result.evidence.first_seed + place, f"{scores[place]:.3g}"
    among = f", the best of the search's {len(scores)}" if len(scores) > 1 else ""
    return seed, f"They are from the end of seed {seed}{among}: {results.value_in_words(score)}."
