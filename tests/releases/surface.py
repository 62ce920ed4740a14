"""Describe the public surface of whichever nnag is imported, and compare two descriptions.

A description has three parts, each of which maps a subject to a list of facts:

- `offered`: what a program may use. A later release may add to it.
- `ordered`: columns and positional arguments. A later release may add at the end.
- `required`: what a program must give. A later release may ask for less.

This runs on old releases too, so it goes through the command line wherever it can.
"""

import contextlib
import csv
import inspect
import io
import json
import typing
from collections import defaultdict
from enum import EnumType

import typer
import yaml

import nnag
import tuning
from tuning.cli import app, run_command
from tuning.sweepfile.loading import BUILT_IN

# Of the project's sweeps, those whose outputs are described. They must have finished.
DESCRIBED_SWEEPS = ("convex", "binary")
_BOUND = ("bound", "--c", "1", "--alpha", "0.75", "--beta", "2", "--smoothness", "1")
_KINDS = {bool: "flag", int: "number", float: "number", str: "text"}


def new_surface():
    return {part: defaultdict(list) for part in ("offered", "ordered", "required")}


def add_interface(surface):
    """Add what needs no results: Python's names, the commands, and the sweep file."""
    _add_python(surface)
    _add_command(surface, "nnag", typer.main.get_command(app))
    schema = json.loads(output_of("schema"))
    surface["offered"]["sweep file"] = sorted(set(_keys(schema, schema, "")))
    surface["required"]["sweep file"] = sorted(set(_required_keys(schema, schema, "")))
    _add_built_in_sweeps(surface)


def add_outputs(surface):
    """Add the JSON and the tables, from the workspace in the current folder."""
    for command in (("list",), _BOUND):
        _add_json(surface, command[0], *command)
    for sweep in DESCRIBED_SWEEPS:
        file = f"{sweep}.yaml"
        for command in ("check", "run", "status", "logs", "stop", "verify", "export"):
            _add_json(surface, f"{command} {sweep}", command, file)
        _add_json(surface, f"export {sweep} --curves", "export", file, "--curves")
        _add_json(surface, f"export {sweep} -o", "export", file, "-o", "trials.csv")
        for flags in ((), ("--curves",)):
            rows = csv.reader(io.StringIO(output_of("export", file, *flags)))
            surface["ordered"][" ".join(["columns of export", sweep, *flags])] = next(rows)
        frame = tuning.run_sweep(file)
        surface["ordered"][f"columns of run_sweep {sweep}"] = list(frame.columns)
        surface["offered"][f"attrs of run_sweep {sweep}"] = sorted(set(_fields(frame.attrs, "")))


def breaks(release, today):
    """List what a program written against `release` would miss, as (subject, fact)."""
    found = []
    for subject, facts in release["offered"].items():
        kept = today["offered"].get(subject, [])
        found += [(subject, fact) for fact in facts if fact not in kept]
    for subject, facts in release["required"].items():
        now = today["required"].get(subject, [])
        found += [(subject, f"requires {fact}") for fact in now if fact not in facts]
    for subject, facts in release["ordered"].items():
        now = today["ordered"].get(subject, [])
        if missing := [fact for fact in facts if fact not in now]:
            found += [(subject, fact) for fact in missing]
        elif [fact for fact in now if fact in facts] != facts:
            found.append((subject, "reordered"))
        else:
            before_the_last = now[: now.index(facts[-1])] if facts else []
            found += [(subject, f"inserts {fact}") for fact in before_the_last if fact not in facts]
    return found


def output_of(*words):
    printed, errors = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(errors):
        try:
            run_command(list(words))
        except SystemExit as ended:
            code = ended.code
    if code:
        raise RuntimeError(f"nnag {' '.join(words)} ended with {code}: {errors.getvalue()}")
    return printed.getvalue()


def _add_python(surface):
    for package in (nnag, tuning):
        surface["offered"][package.__name__] = sorted(package.__all__)
        for name in package.__all__:
            subject, exported = f"{package.__name__}.{name}", getattr(package, name)
            if inspect.isclass(exported):
                _add_class(surface, subject, exported)
            else:
                _add_signature(surface, subject, exported)


def _add_class(surface, subject, cls):
    ours = [base for base in cls.__mro__ if base.__module__.startswith(("nnag.", "tuning."))]
    members = sorted({name for base in ours for name in vars(base) if not name.startswith("_")})
    bases = [f"is a {base.__name__}" for base in cls.__mro__[:-1] if base not in ours]
    surface["offered"][subject] = bases + members
    if not issubclass(cls, Exception):
        _add_signature(surface, subject, cls)
    for name in members:
        if inspect.isfunction(method := getattr(cls, name)):
            _add_signature(surface, f"{subject}.{name}", method)


def _add_signature(surface, subject, function):
    offered, positional, required = [], [], []
    for name, parameter in inspect.signature(function).parameters.items():
        if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            offered.append(parameter.kind.description)
            continue
        if parameter.kind is not parameter.POSITIONAL_ONLY:
            offered.append(name)
        if parameter.kind is not parameter.KEYWORD_ONLY:
            positional.append(name)
        if parameter.default is parameter.empty:
            required.append(name)
        else:
            default = getattr(parameter.default, "__name__", None) or repr(parameter.default)
            offered.append(f"{name}={default}")
    subject += "()"
    surface["offered"][subject] = offered
    surface["ordered"][subject] = positional
    surface["required"][subject] = required


def _add_command(surface, subject, command):
    offered, positional, required = [], [], []
    for parameter in command.params:
        if parameter.param_type_name == "argument":
            positional.append(parameter.name)
        else:
            ending = "" if parameter.is_flag else " VALUE"
            offered += [flag + ending for flag in parameter.opts + parameter.secondary_opts]
        offered += [f"{parameter.opts[0]} {choice}" for choice in _choices(command, parameter)]
        if parameter.required:
            required.append(parameter.opts[0])
    for name, inner in getattr(command, "commands", {}).items():
        if not inner.hidden:
            offered.append(name)
            _add_command(surface, f"{subject} {name}", inner)
    key = f"command {subject}"
    surface["offered"][key] = offered
    surface["ordered"][key] = positional
    surface["required"][key] = required


def _choices(command, parameter):
    hint = typing.get_type_hints(command.callback).get(parameter.name)
    kinds = typing.get_args(hint) or [hint]
    return [member.value for kind in kinds if isinstance(kind, EnumType) for member in kind]


def _forms(schema, node):
    """The alternatives that a node of a JSON Schema allows, with references followed."""
    if "$ref" in node:
        node = schema["$defs"][node["$ref"].rpartition("/")[2]]
    yield node
    for alternative in node.get("anyOf", []):
        yield from _forms(schema, alternative)


def _children(form):
    children = dict(form.get("properties", {}))
    if any_key := form.get("patternProperties", {}).get(""):
        children["*"] = any_key
    return children


def _keys(schema, node, path):
    for form in _forms(schema, node):
        for word in form.get("enum", [form["const"]] if "const" in form else []):
            yield f"{path}: {word}"
        for key, child in _children(form).items():
            inner = f"{path}.{key}".lstrip(".")
            yield inner
            yield from _keys(schema, child, inner)


def _required_keys(schema, node, path):
    """Those outside any alternative, since a new alternative may need keys of its own."""
    form = next(_forms(schema, node))
    for key, child in _children(form).items():
        inner = f"{path}.{key}".lstrip(".")
        if key in form.get("required", []):
            yield inner
        yield from _required_keys(schema, child, inner)


def _add_built_in_sweeps(surface):
    for file in sorted(BUILT_IN.glob("*.yaml")):
        methods = yaml.safe_load(file.read_text())["methods"]
        surface["offered"][f"labels of {file.stem}"] = list(methods)


def _add_json(surface, subject, *words):
    value = json.loads(output_of(*words, "--json"))
    surface["offered"][f"JSON of {subject}"] = sorted(set(_fields(value, "")))


def _fields(value, path):
    """Each field's path, and again with its kind where it has a value."""
    if isinstance(value, dict):
        for key, inner in value.items():
            yield f"{path}.{key}"
            yield from _fields(inner, f"{path}.{key}")
    elif isinstance(value, list):
        for inner in value:
            yield from _fields(inner, f"{path}[]")
    elif value is not None:
        yield f"{path}: {next(name for kind, name in _KINDS.items() if isinstance(value, kind))}"
