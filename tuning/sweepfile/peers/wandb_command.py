"""Write out the macros in a W&B sweep's `command`."""

import json
import re

from tuning.sweepfile.peers.draft import BLANK, Draft, Space, literal
from tuning.sweepfile.space import Dimension, Range

_PATH = ("command",)
_PREFIXES = {
    "args": "--",
    "args_no_hyphens": "",
    "args_append_hydra": "+",
    "args_override_hydra": "++",
}
_VARIABLE = re.compile(r"\$\{envvar:(\w*)\}")


def command_of(draft: Draft, words: list[str], program: str, space: Space) -> list[str]:
    """Return `task.run` for W&B's command."""
    run = []
    for word in words:
        for name in _VARIABLE.findall(word):
            draft.note(_PATH, f"nnag expands no variables. Fill in the value of {name}.")
        word = _VARIABLE.sub(BLANK, word)
        if not (word.startswith("${") and word.endswith("}")):
            run.append(literal(word))
        elif word == "${program}":
            run.append(literal(program))
        else:
            run += _expanded(draft, word[2:-1], space)
    if program != BLANK and "${program}" not in words:
        draft.note(("program",), "Not carried over, since the command does not use it.")
    # Before a program, and not an option or a variable, `env` does nothing.
    is_idle = len(run) > 1 and run[0] == "env" and not re.match("-|.*=", run[1])
    return run[1:] if is_idle else run


def _expanded(draft: Draft, macro: str, space: Space) -> list[str]:
    def assignment(prefix: str, name: str) -> str:
        return f"{prefix}{literal(name)}={draft.placeholder(name)}"

    if macro in ("env", "interpreter"):
        return ["env" if macro == "env" else "python"]
    if macro in _PREFIXES:
        return [assignment(_PREFIXES[macro], name) for name in space]
    if macro == "args_no_equals":
        return [word for name in space for word in (f"--{literal(name)}", draft.placeholder(name))]
    if macro == "args_no_boolean_flags":
        return [_flag(draft, name, space[name]) or assignment("--", name) for name in space]
    if macro == "args_json":
        fields = [_json_field(draft, name, dimension) for name, dimension in space.items()]
        return ["{" + ", ".join(fields) + "}"]
    if macro == "args_json_file":
        draft.note(
            _PATH,
            "nnag writes no file of the parameters. Put them in its place, as in --lr={lr}, or "
            "have the script read nnag.trial().params.",
        )
        return [BLANK]
    draft.note(_PATH, f"${{{macro}}} is left out, as W&B leaves out a macro that it does not know.")
    return []


def _values(dimension: Dimension) -> tuple[object, ...]:
    return () if isinstance(dimension, Range) else dimension


def _flag(draft: Draft, name: str, dimension: Dimension) -> str | None:
    """Return the argument that is there only if a parameter is true. Others give None."""
    are_flags = {isinstance(each, bool) for each in _values(dimension)}
    if are_flags == {True, False}:
        problem = f"It mixes flags with other values, so a flag is passed as --{name}=True."
        draft.note(("parameters", name), problem)
    return f"{{{draft.name_of(name)}?--{name}}}" if are_flags == {True} else None


def _json_field(draft: Draft, name: str, dimension: Dimension) -> str:
    values, value = _values(dimension), draft.placeholder(name)
    if values and all(isinstance(each, str) and _is_plain_word(each) for each in values):
        value = f'"{value}"'
    elif not all(type(each) in (int, float) for each in values):
        draft.note(_PATH, f"nnag cannot write the values of {name} as JSON. Fill in that part.")
        value = BLANK
    return f"{literal(json.dumps(name))}: {value}"


def _is_plain_word(text: str) -> bool:
    """Tell whether it is JSON once it has quotes, and does not stand for a null, list or dict."""
    return text != "None" and bool(re.fullmatch(r"[\w ./:+-]*", text))
