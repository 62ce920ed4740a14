"""The report as a PDF: what the terminal says, the figures, and the sweep file."""

from collections.abc import Collection

from nnag.errors import counted
from tuning.publishing import pdf_parts as parts
from tuning.publishing.figures import Figure
from tuning.publishing.pdf_parts import Pages
from tuning.publishing.tables import tables_of
from tuning.publishing.yaml_text import as_yaml
from tuning.report import featured
from tuning.results.amended import amendment_history
from tuning.results.comparison import Comparison
from tuning.results.multi_task import AnyResults
from tuning.results.overall import AnyComparison
from tuning.results.reading import Results
from tuning.results.verdicts import (
    NOTHING_CHECKED,
    audit_alarm,
    has_flagged_noise,
    is_alarming,
    theory_answer,
)

_MOST_EXPLAINED = 20  # of the runs that need a look


def pdf_report(comparison: AnyComparison, figures: dict[str, list[Figure]]) -> bytes:
    """Return the file's content. `figures` are as `figures_of` gives them."""
    results, status = comparison.results, comparison.results.status
    pages = Pages(status.name)
    count = f"{counted(len(results.runs), 'trial')} of the sweep's {status.planned:,}"
    pages.text(
        f"{status.state.capitalize()}. This report has {count}. {status.message}", parts.NOTE
    )
    if isinstance(comparison, Comparison):
        _describe_task(pages, comparison.results)
    if alarm := audit_alarm(results.verdict_rows()):
        pages.text(alarm, parts.ALARM)
    pages.heading("Which method is best")
    _add_answer(pages, comparison)
    pages.figures(figures[""])
    _add_theory(pages, results)
    for label, task in () if isinstance(comparison, Comparison) else comparison.tasks.items():
        pages.heading(f"Task: {label}")
        _describe_task(pages, task.results)
        _add_answer(pages, task, told=list(amendment_history(task.results)))
        pages.figures(figures[label])
    pages.heading("The sweep file")
    pages.code(as_yaml(results.sweep["file"], compact=True))
    versions = next(iter(results.tasks.values())).sweep["versions"]
    pages.text(", ".join(f"{name} {version}" for name, version in versions.items()), parts.NOTE)
    return pages.as_pdf()


def _describe_task(pages: Pages, results: Results) -> None:
    definition, facts = results.sweep["definition"], results.facts
    task = f"The task is {definition['task']['kind']}"
    if facts.samples and definition["task"]["kind"] != "quadratic":
        task += f", on {counted(facts.samples, 'sample')}"
    if facts.features:
        task += f" in {counted(facts.features, 'dimension')}"
    if facts.known_smoothness:
        is_estimate = definition["task"].get("smoothness") == "estimate"
        task += f", with {'an estimated ' if is_estimate else ''}L = {facts.smoothness:.4g}"
    sentences = [f"{task}."]
    for unit, amount in definition["budget"].items():
        sentences.append(f"A trial's budget of {unit} is {amount:,}.")
    if results.target is not None:
        sentences.append(f"The target is {results.value_in_words(f'{results.target:.4g}')}.")
    if results.held_out:
        sentences.append("It was held out of the shared search.")
    pages.text(" ".join([*sentences, *results.sweep["task_notes"]]), parts.NOTE)
    for warning in results.sweep["task_warnings"]:
        pages.text(f"Warning: {warning}", parts.WARNING)


def _add_answer(pages: Pages, comparison: AnyComparison, told: Collection[str] = ()) -> None:
    """Add the answer with its tables, and the warnings that have not been `told` already."""
    first, *rest = comparison.answer
    labels = [label for task in comparison.results.tasks.values() for label in task.spaces]
    pages.message(first, labels, parts.LEAD)
    for title, rows in tables_of(comparison):
        if title:
            pages.heading(title, parts.SUBHEADING)
        pages.table(rows)
    for line in rest:
        pages.message(line, labels)
    for warning in (each for each in comparison.warnings if each not in told):
        pages.message(f"Warning: {warning}", labels, parts.WARNING)
    if isinstance(comparison, Comparison) and comparison.python:
        pages.code(comparison.python)


def _add_theory(pages: Pages, results: AnyResults) -> None:
    only_scripts = all(task.is_of_script for task in results.tasks.values())
    lines = [NOTHING_CHECKED] if only_scripts else theory_answer(results.verdict_rows())
    if not lines:
        return
    pages.heading("What the theory says")
    for line in lines:
        pages.text(line)
    notable = [
        run
        for run in results.runs
        if "verdict" in run.tags and (is_alarming(run.verdict_row) or has_flagged_noise(run.tags))
    ]
    for run in notable[:_MOST_EXPLAINED]:
        where = f"On {run.task}, " if run.task else ""
        explanation = run.tags["explanation"].partition("\n")[0]
        pages.text(f"{where}{featured.run_title(run)}: {explanation}", parts.NOTE)
    if (more := len(notable) - _MOST_EXPLAINED) > 0:
        pages.text(f"{more:,} more like these are in `nnag verify --json`.", parts.NOTE)
