"""The preflight's checks of a script. It is not run, so they go by what the sweep file declares."""

import os
import re
import shutil
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from nnag.errors import listed, shorten, suggest
from nnag.methods.extras import TRAINING
from nnag.methods.method import EXTRAS_IN_SCRIPTS
from nnag.methods.scripts import PLAIN
from tuning.core.placeholders import CHECKPOINT_DIR, DATA, SEED, placeholders_in
from tuning.planning.preflight import Preflight
from tuning.planning.script_files import python_file
from tuning.runners.script.launching import PYTHONS, Entry, search_path
from tuning.sweepfile.schema import PrunerKind
from tuning.sweepfile.script_entries import FOR_THE_LOOP
from tuning.sweepfile.space import Range, SearchSpace

if TYPE_CHECKING:
    from tuning.planning.script import ScriptWorkload

_OF_A_SHELL = ("|", "||", "&&", ";", "<", ">", ">>", "2>", "2>&1", "&")


def check_task(script: "ScriptWorkload", preflight: Preflight) -> None:
    """Refuse a command that could not start, and say how its scores will be used."""
    task, notes = script.task, script.remarks.notes
    if script.run:
        _check_program(script, preflight)
    notes.append(script.describe_files())
    if "direction" not in task.model_fields_set:
        notes.append(f"If a higher `{task.objective}` is better, add `direction: maximise`.")
    if preflight.sweep.spec.search.pruner is not PrunerKind.NONE and not task.last_step:
        notes.append(
            "Pruning begins once a seed has finished, which shows how long a run is. To begin "
            "sooner, give task.last_step."
        )


def check_entries(script: "ScriptWorkload", preflight: Preflight) -> None:
    """Refuse or warn of each part of a setting that might not reach the script."""
    asks = _may_ask_for_its_trial(script)
    lack_seed = False
    for space in preflight.spaces:
        entry = script.entry(space)
        _check_placeholders(script, preflight, space, entry)
        _check_arguments(script, preflight, space, entry)
        _check_method(script, preflight, space)
        _remark_on_fractions(script, preflight, space, entry)
        if not asks:
            _warn_of_unreachable(preflight, space, entry)
            lack_seed |= not entry.gets_seed
    if lack_seed and script.needs_seed:
        how = "an argument `seed`" if script.signature else "{seed} in task.run"
        script.remarks.warnings.append(
            "The script can get no seed, so its seeds may all be the same run, and intervals too "
            f"narrow. Give it {how}, or read nnag.trial().seed."
        )
    methods = [space.method for space in preflight.spaces if space.method is not PLAIN]
    if not script.task.smoothness and any(m.optimizer and m.reads_smoothness for m in methods):
        script.remarks.notes.append(
            "L is taken as 1. NNAG depends on it only through beta/√L, so `beta` stands for that."
        )


def _check_program(script: "ScriptWorkload", preflight: Preflight) -> None:
    sweep, program = preflight.sweep, script.run[0]
    if signs := [each for each in script.run if each in _OF_A_SHELL]:
        script.remarks.warnings.append(
            f"task.run meets no shell, so the program gets `{signs[0]}` as an argument."
        )
    file = python_file(script.run)
    for path in filter(None, [program if "/" in program else None, file]):
        if placeholders_in(path) or os.path.exists(sweep.folder / path):  # noqa: PTH110
            continue
        if not Path(path).is_absolute():
            problem = f"there is no {shorten(path, 200)} in {sweep.folder}. Correct the path."
            raise sweep.mistake(("task", "run"), problem)
        script.remarks.warnings.append(f"There is no {path} here. Each node must have it.")
    if "/" in program or program in PYTHONS or placeholders_in(program):
        return
    if not shutil.which(program, path=search_path()):
        remedy = "If only the nodes have it, give its whole path there."
        if os.path.isfile(sweep.folder / program):  # noqa: PTH113
            remedy = f"Write [python, {program}, …] for a Python script, or else ./{program}."
        elif " " in program or "=" in program:
            remedy = "Give each argument as an item of the list, and variables under task.env."
        raise sweep.mistake(
            ("task", "run", 0), f"there is no program {shorten(program)!r}. {remedy}"
        )


def _may_ask_for_its_trial(script: "ScriptWorkload") -> bool:
    """Tell whether the script's text mentions `nnag.trial`. Each run shows what it really does."""
    texts = [*script.files.sources.values(), *script.files.named.values()]
    texts += [*script.pickles().values(), " ".join(script.run).encode()]
    return any(b"nnag" in text and re.search(rb"\btrial", text) for text in texts)


def _check_placeholders(
    script: "ScriptWorkload", preflight: Preflight, space: SearchSpace, entry: Entry
) -> None:
    keys = {key: key for key in (*space.fixed, *space.searched)}
    keys |= {name: key for key, name in entry.names.items()}
    known = [*keys, SEED, CHECKPOINT_DIR, *[DATA] * bool(script.task.data)]
    for path, template in script.task.templates.items():
        for name, flag in placeholders_in(template):
            if name not in known:
                raise preflight.sweep.mistake(
                    path,
                    f"{space.label} has no parameter for {{{name}}}. {suggest(name, known)} For "
                    f"the braces themselves, write {{{{{name}}}}}.",
                )
            choices = space.dimension(keys.get(name, ""))
            if flag and not (isinstance(choices, tuple) and {*map(type, choices)} == {bool}):
                problem = f"{{{name}?…}} is a switch, so {name} must be true or false."
                raise preflight.sweep.mistake(path, problem)


def _check_arguments(
    script: "ScriptWorkload", preflight: Preflight, space: SearchSpace, entry: Entry
) -> None:
    """Compare a space with the signature of the task's function."""
    if not (signature := script.signature):
        return
    sweep = preflight.sweep
    keys = {name: key for key, name in entry.names.items()}
    for name in (name for name in entry.expected if name not in entry.passed):
        hint = suggest(name, signature.parameters) if signature.parameters else "It has none."
        path, _ = sweep.entry_of(space.label, keys.get(name, name))
        raise sweep.mistake(path, f"the function has no argument `{name}`. {hint}")
    for name, argument in signature.parameters.items():
        gathers = argument.kind in (argument.VAR_KEYWORD, argument.VAR_POSITIONAL)
        if argument.default is argument.empty and not gathers and name not in entry.arguments:
            problem = f"the function needs `{name}` by name. Give it here, or under task.params."
            raise sweep.mistake(("methods", space.label), problem)


def _check_method(script: "ScriptWorkload", preflight: Preflight, space: SearchSpace) -> None:
    method, sweep = space.method, preflight.sweep
    if method is PLAIN:
        if sweep.spec.training.model_fields_set:
            preflight.remarks.warnings.append(
                f"`training` does not apply to {space.label}, whose entry names no method."
            )
        return
    for key in (*space.fixed, *space.searched):
        if (
            key.startswith(TRAINING)
            and (name := key.removeprefix(TRAINING)) not in EXTRAS_IN_SCRIPTS
        ):
            raise sweep.mistake(("methods", space.label, name), FOR_THE_LOOP)
    if not method.optimizer and not script.task.smoothness:
        setting, k = space.at([0.5] * len(space.searched)), np.arange(1, 101)
        one, other = (method.factors(setting, each, len(k)).at(k) for each in (1.0, 4.0))
        if not np.array_equal(one, other, equal_nan=True):
            problem = (
                "its rule uses L, which nnag cannot measure in a script. Give task.smoothness."
            )
            raise sweep.mistake(("methods", space.label), problem)


def _remark_on_fractions(
    script: "ScriptWorkload", preflight: Preflight, space: SearchSpace, entry: Entry
) -> None:
    """Warn of a range such as 16 to 128, which gives fractions unless it says otherwise."""
    for key, span in space.searched.items() if not script.signature else ():
        given = preflight.sweep.entry_of(space.label, key)[1]
        if not (isinstance(span, Range) and isinstance(given, dict)) or span.whole:
            continue
        is_settled = space.known_parameter(key) or not {"integer", "whole"}.isdisjoint(given)
        has_whole_ends = all(str(given[end]).isdigit() for end in ("low", "high"))
        is_scripts = entry.names.get(key, key) in entry.expected
        if is_scripts and has_whole_ends and span.high > 1 and not (is_settled or span.step):
            preflight.remarks.warnings.append(
                f"{space.label}'s `{key}` gets numbers with fractions, though its ends are whole. "
                "Give its range `integer: true` or `integer: false`."
            )


def _warn_of_unreachable(preflight: Preflight, space: SearchSpace, entry: Entry) -> None:
    warnings = preflight.remarks.warnings
    if entry.method:
        warnings.append(
            f"{space.label} names the method {entry.method}, but no file of the script mentions "
            "nnag.trial. A trial fails unless it calls nnag.trial().optimizer(model). If the "
            "script has its own optimizer, use a label that is no method's name."
        )
    if names := [name for name in entry.expected if name not in entry.passed]:
        fails = " A trial fails if it never asks." if any(map(entry.expected.get, names)) else ""
        warnings.append(
            f"{space.label}'s {listed(names)} may not reach the script: task.run has no such "
            f"placeholder as {{{names[0]}}}, and no file of the script mentions nnag.trial.{fails}"
        )
