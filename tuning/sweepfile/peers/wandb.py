"""Convert a sweep of Weights & Biases."""

from pathlib import PurePath
from typing import Any

from nnag.methods.catalogue import METHODS
from tuning.sweepfile.keys import method_name
from tuning.sweepfile.peers.draft import (
    BLANK,
    DEFAULT_TRIALS,
    DIRECTIONS,
    HOW_TO_REPORT,
    Draft,
    Space,
)
from tuning.sweepfile.peers.reading import Keys
from tuning.sweepfile.peers.wandb_command import command_of
from tuning.sweepfile.peers.wandb_distributions import dimension_of

_DEFAULT_COMMAND = ["${env}", "${interpreter}", "${program}", "${args}"]


def recognises(content: object) -> bool:
    """Tell whether a file's content has W&B's form."""
    if not isinstance(content, dict) or "parameters" not in content:
        return False
    return bool(content.keys() & {"method", "program", "metric", "command", "scheduler"})


def convert(content: Any) -> Draft:
    """Make a sweep that runs the command that W&B's agent would."""
    draft, keys = Draft(), Keys.of(content, ())
    implied = "custom" if "scheduler" in content else None  # as in W&B Launch
    method = keys.word("method", ["bayes", "random", "grid", "custom"], implied)
    program = str(keys.take("program", BLANK))
    space = _space(draft, keys.section("parameters"), "", is_grid=method == "grid")
    if not space:
        raise keys.mistake("parameters", "it is empty. Give at least one.")
    draft.spaces[_label(program)] = space
    command = keys.items("command") if keys.rest.get("command") else _DEFAULT_COMMAND
    draft.run = command_of(draft, [str(word) for word in command], program, space)
    if name := keys.take("name"):
        draft.name = str(name)
    _take_metric(draft, keys.section("metric"))
    _take_search(draft, keys, method)
    draft.note_rest(keys)
    draft.note(
        (),
        "nnag does not fill wandb.config, so the script must read its arguments, or "
        f"nnag.trial().params. What it gives to wandb.log does not reach nnag. {HOW_TO_REPORT}",
    )
    return draft


def _label(program: str) -> str:
    """Name the entry after the script, unless that would name a built-in method."""
    stem = PurePath(program).stem
    return stem if stem.isidentifier() and method_name(stem) not in METHODS else "script"


def _space(draft: Draft, parameters: Keys, prefix: str, *, is_grid: bool) -> Space:
    space: Space = {}
    for name in list(parameters.rest):
        keys, dotted = parameters.section(name), prefix + name
        if "parameters" in keys.rest:
            found = _space(draft, keys.section("parameters"), f"{dotted}.", is_grid=is_grid)
            if not prefix:
                draft.note(
                    keys.path,
                    "W&B passes this group as one dict. Here each of its parameters is passed by "
                    f"itself, as {name}.NAME.",
                )
        else:
            found = {dotted: dimension_of(draft, keys, is_grid=is_grid)}
        if twice := sorted(found.keys() & space.keys()):
            raise parameters.mistake(name, f"{twice[0]} is given both nested and dotted. Keep one.")
        space |= found
        draft.note_rest(keys)
    return space


def _take_metric(draft: Draft, metric: Keys) -> None:
    if metric.rest:
        draft.objective = str(metric.take("name", BLANK))
        if metric.rest.get("goal") is None:
            draft.note(metric.path, "It has no goal, so it is minimised, as in W&B.")
        draft.direction = DIRECTIONS[metric.word("goal", list(DIRECTIONS), "minimize")]
    if metric.take("target") is not None:
        draft.note((*metric.path, "target"), "Not carried over. nnag runs all its trials.")
    draft.note_rest(metric)


def _take_search(draft: Draft, keys: Keys, method: str) -> None:
    cap = None if keys.rest.get("run_cap") is None else keys.count("run_cap")
    if method == "grid":
        draft.search_grid(("parameters",), cap)
    else:
        draft.trials = cap or DEFAULT_TRIALS
        if not cap:
            draft.note((), f"Without a run_cap, W&B never ends. Here `trials` is {DEFAULT_TRIALS}.")
    if method == "random":
        draft.search["sampler"] = "random"
    elif method == "bayes":
        draft.search["sampler"] = "gp"
        draft.note(("method",), "bayes has become gp, nnag's own Gaussian process.")
    elif method == "custom":
        draft.note(("method",), "nnag's default sampler takes the place of a custom search.")

    stopping = keys.section("early_terminate")
    if stopping.rest:
        draft.search["pruner"] = stopping.word("type", ["hyperband"])
        draft.note(stopping.path, "nnag's hyperband chooses the steps of its cuts by itself.")
        draft.note_rest(stopping)
