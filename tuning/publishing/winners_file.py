"""The winners as a sweep file, in which each method has its winner's setting and no other."""

import copy
import math
import os
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path

from nnag.errors import InputError, listed
from nnag.methods.extras import TRAINING
from nnag.methods.parameters import Setting
from tuning.publishing.fixed_entries import Tree, fixed_entry, fixed_task, shared_keys_searched
from tuning.publishing.origin import Origin
from tuning.publishing.output import Output, heading
from tuning.publishing.yaml_text import as_yaml
from tuning.results.comparison import Comparison
from tuning.results.doubts import another_setting_warning
from tuning.results.earlier_releases import ran_in_earlier_release, release_warnings
from tuning.results.overall import AnyComparison
from tuning.results.reading import Results
from tuning.results.winners import MethodResult
from tuning.sweepfile.document import Document
from tuning.sweepfile.keys import OWN_KEYS
from tuning.sweepfile.loading import ON_CLUSTER, AnySweepFile, checked_sweep
from tuning.sweepfile.tasks import TaskRole

_NEW_NAME, _LONGEST_NAME = "-winners", 100
_OF_THE_SEARCH = ("trials", "search", "limits", "tuning")

Winners = Mapping[str, Setting]  # by label, the best first


def winners_file(
    comparison: AnyComparison, origin: Origin, file: Path | None, doubts: list[str]
) -> Output:
    """Return the sweep file that is to be saved as `file`. Without one, it works anywhere."""
    is_one = isinstance(comparison, Comparison)
    compared = {"": comparison} if isinstance(comparison, Comparison) else comparison.tasks
    tasks = {label: each.results for label, each in compared.items() if each.methods}
    name = comparison.results.status.name
    if not tasks:
        raise InputError(f"No method of {name!r} has a winner. `nnag status` shows its trials.")
    winners: dict[str, Winners] = {
        label: {method.label: _setting(tasks[label], method) for method in compared[label].methods}
        for label in tasks
    }
    whole: Tree = comparison.results.sweep["file"]
    tree = _one_task(tasks[""], winners[""]) if is_one else _many_tasks(whole, tasks, winners)
    new_name = _new_name(name, tasks[""].task if is_one else "")
    if (repeats := max(task.repeats for task in tasks.values())) > 1:
        tree["repeats"] = str(repeats)  # the file may ask for fewer than have run

    sections = {label: tree["tasks"][label] if label else tree["task"] for label in tasks}
    warnings = [*doubts, *_left_out(compared), *_follow_files(sections, tasks, origin)]
    warnings += _of_earlier_release(tasks, origin)
    first: Tree = {"name": new_name}
    if origin.folder and any(_files_named(sections[label], tasks[label]) for label in tasks):
        first["folder"] = _path_to(origin.folder, file)
    notes = [f"It is the sweep {new_name!r}, with the winners of {name!r} fixed."]
    notes += _notes(compared, sections, repeats)

    text = heading("#", [*notes, *(f"Warning: {each}" for each in warnings)])
    text += as_yaml(first | _without(tree, "name"))
    _require_winners(text, file, tasks, winners)
    return Output(text.encode(), notes, warnings, {"name": new_name})


def _new_name(name: str, task: str) -> str:
    """Name the winners of a sweep, or of one of its tasks. A name that is cut gets a checksum."""
    stem, room = f"{name}-{task}" if task else name, _LONGEST_NAME - len(_NEW_NAME)
    if len(stem) > room:
        checksum = f"-{zlib.crc32(stem.encode()):08x}"
        stem = stem[: room - len(checksum)] + checksum
    return stem + _NEW_NAME


def _setting(results: Results, method: MethodResult) -> Setting:
    """Return a winner's values of its space's keys. An amendment may have dropped a default."""
    run = results.shared_choice(method.label) or method.best.run
    return {key: value for key, value in run.params.items() if method.space.dimension(key)}


def _one_task(results: Results, winners: Winners) -> Tree:
    searched = shared_keys_searched([results])
    tree = _without_search(results.sweep["file"], searched)
    entries = {
        label: fixed_entry(results, label, winners[label], searched)
        for label in results.spaces
        if label in winners
    }
    return _without(tree, "methods") | {"task": fixed_task(results, winners), "methods": entries}


def _many_tasks(whole: Tree, tasks: dict[str, Results], winners: dict[str, Winners]) -> Tree:
    searched = shared_keys_searched(tasks.values())
    labels = [
        label for label in whole["methods"] if any(label in each for each in winners.values())
    ]
    entries = {}
    for label, results in tasks.items():
        given = _without(whole["tasks"][label], *TaskRole.model_fields)
        own = {key: given[key] for key in OWN_KEYS if key in given and key != "methods"}
        entry = fixed_task(results, winners[label]) | _without_search(own, searched)
        if missing := [method for method in labels if method not in winners[label]]:
            entry["without"] = missing
        entry["methods"] = {
            method: fixed_entry(results, method, winners[label][method], searched)
            for method in labels
            if method not in missing
        }
        entries[label] = entry
    # The only task that took one of these keys may have been left out.
    unused = [
        key
        for key in ("budget", "training")
        if not any(key in task.sweep["file"] for task in tasks.values())
    ]
    tree = _without(_without_search(whole, searched), "tasks", "methods", *unused)
    return tree | {"methods": dict.fromkeys(labels), "tasks": entries}


def _without(tree: Tree, *keys: str) -> Tree:
    return {key: value for key, value in tree.items() if key not in keys}


def _without_search(tree: Tree, searched: set[str]) -> Tree:
    """Copy a sweep's or a task's keys, but for those that steer a search or span its space."""
    tree = copy.deepcopy(_without(tree, *_OF_THE_SEARCH))
    training = tree.pop("training", None) or {}
    if fixed := {key: value for key, value in training.items() if TRAINING + key not in searched}:
        tree["training"] = fixed
    return tree


def _on(task: str) -> str:
    return f" on {task}" if task else ""


def _left_out(compared: dict[str, Comparison]) -> Iterator[str]:
    for task, comparison in compared.items():
        ranked = {method.label: method for method in comparison.methods}
        if not ranked:
            yield f"No method has a winner on {task}, so that task is left out."
            continue
        for label in comparison.results.spaces:
            if label not in ranked:
                yield f"{label} has no winner{_on(task)}, so it is left out."
            elif another_setting_warning(comparison.results, ranked[label]):
                has_run = comparison.results.shared_choice(label)
                yield f"{label}'s shared setting " + (
                    f"has no result{_on(task)} that ranks."
                    if has_run
                    else f"has not run{_on(task)}, so another repeat's is written there."
                )
            elif ranked[label].best.outcome.objective is None:
                yield f"{label}'s winner{_on(task)} {ranked[label].why_no_result} on fresh seeds."


def _notes(compared: dict[str, Comparison], sections: dict[str, Tree], repeats: int) -> list[str]:
    notes = []
    if repeats > 1:
        notes.append(
            f"Of each method's {repeats} searches it has the best one's winner. The rerun tries "
            "that setting on the seeds of every repeat, so the mean over the repeats will differ."
        )
    if any(each.results.shared for each in compared.values()):
        notes.append("Each task has the shared setting, as it was scaled to that task.")
    if own := [label for label, section in sections.items() if section.get("budget")]:
        notes.append(
            f"--set budget does not reach a task with a budget of its own: {listed(own)}. Use "
            f"--set tasks.{own[0]}.budget for that."
        )
    return notes


def _of_earlier_release(tasks: dict[str, Results], origin: Origin) -> Iterator[str]:
    for label, results in tasks.items():
        yield from (f"On {label}: {each}" if label else each for each in release_warnings(results))
    if origin.has_old_conventions or any(map(ran_in_earlier_release, tasks.values())):
        yield (
            "An earlier release began this sweep. The new one runs as today's does, so its numbers "
            "may differ where docs/upgrading.md says that the releases do."
        )


def _files_named(section: Tree, results: Results) -> list[str]:
    """List what a task needs that may lie in the sweep's folder: data, code or a script."""
    named = [section.get(key) for key in ("data", "factory", "function")]
    named += [space.method.name for space in results.spaces.values() if space.code_kind]
    named += [" ".join(section.get("run", []))]
    return [text for text in named if text and not text.startswith(ON_CLUSTER)]


def _follow_files(
    sections: dict[str, Tree], tasks: dict[str, Results], origin: Origin
) -> Iterator[str]:
    """Lead each task's `data` back to the user's file, and warn of paths that lead nowhere."""
    for label, section in sections.items():
        sent, typed = section.get("data"), origin.data.get(tasks[label].task)
        if sent and typed and Path(sent).name == Path(os.path.normpath(typed)).name:
            section["data"] = typed
    named = {text: None for label in tasks for text in _files_named(sections[label], tasks[label])}
    for text in (text for text in named if text.startswith("__main__:")):
        yield f"{text} lies in the program that ran the sweep. Name it by its module instead."
    if not origin.folder:
        if shown := listed(named):
            why = "was submitted to a cluster" if origin.was_submitted else "ran somewhere else"
            yield (
                f"The sweep {why}, so it is not known where these are on this machine: {shown}. "
                "Export it again with its file in place of its name. Or correct the paths, which "
                "lead from the new file's folder."
            )
        return
    for label, section in sections.items():
        data = section.get("data") or ""
        is_here = data and not data.startswith(ON_CLUSTER)
        if is_here and not (path := origin.folder / Path(data).expanduser()).exists():
            key = f"tasks.{label}.data" if label else "task.data"
            yield f"There is nothing at {path} on this machine. Correct {key} to run it here."


def _path_to(folder: Path, file: Path | None) -> str:
    """Give a relative path within one tree of folders, so that the tree can be moved as a whole."""
    folder = folder.resolve()
    if file is None or os.path.commonpath([folder, file.resolve()]) == folder.anchor:
        return str(folder)
    return os.path.relpath(folder, file.resolve().parent)


def _require_winners(
    text: str, file: Path | None, tasks: dict[str, Results], winners: dict[str, Winners]
) -> None:
    """Read the text as `nnag run` will, and refuse it unless it gives the winners' settings."""
    document = Document.from_yaml(text, str(file or "the winners' file"))
    document.tree.pop("folder", None)  # which may be right only once the file is written
    try:
        sweep: AnySweepFile = checked_sweep(document, Path())
        for label, task in sweep.tasks.items():
            results = tasks[label]
            labels = [each for each in results.spaces if each in winners[label]]
            spaces = task.spaces(results.facts.smoothness)
            for method, space in zip(labels, spaces, strict=True):
                setting = winners[label][method].items()
                wrong = [key for key, value in setting if space.fixed.get(key, math.nan) != value]
                if wrong := [*wrong, *space.searched]:
                    raise InputError(f"{method}{_on(label)} would get another {listed(wrong)}.")
    except InputError as error:
        raise InputError(
            f"These winners cannot be written as a sweep file: {error} `nnag export --json` has "
            "their settings."
        ) from None
