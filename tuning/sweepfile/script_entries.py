"""Read the entries under `methods` in the sweep of a script.

A **plain** entry holds only the script's own parameters. Any other names a method, as it would on
a network, and the script gets that method's optimizer from `nnag.trial()`.
"""

from collections.abc import Iterable, Iterator, Mapping

from nnag.errors import listed, shorten
from nnag.methods.catalogue import METHODS
from nnag.methods.extras import EXTRAS, TASK, TRAINING
from nnag.methods.method import EXTRAS_IN_SCRIPTS, Source, TaskFamily
from nnag.methods.own import CodeKind
from nnag.methods.parameters import Value
from nnag.methods.scripts import PLAIN
from tuning.core.placeholders import NAME, Spellings, placeholders_in
from tuning.sweepfile.dimensions import DimensionReader
from tuning.sweepfile.document import Document
from tuning.sweepfile.entries import (
    REFERENCE,
    MethodDoesNotFitError,
    Shared,
    build_space,
    check_label,
    shared_entries,
)
from tuning.sweepfile.expressions import NeedsSmoothnessError
from tuning.sweepfile.keys import canonical_key, method_name
from tuning.sweepfile.kinds import CommandSpec, FunctionSpec, ScriptSpec
from tuning.sweepfile.mistakes import KeyPath, MistakeError
from tuning.sweepfile.schema import Sweep
from tuning.sweepfile.script_values import script_value, unmarked
from tuning.sweepfile.space import Dimension, SearchSpace

_LONGEST_NAME = 200
_NAMING_KEYS = ("method", *CodeKind)
# Keys that nnag's own loop applies, and that no optimizer could apply in its place.
_OF_THE_LOOP = ("noise", "sampling", *(name for name in EXTRAS if name not in EXTRAS_IN_SCRIPTS))
FOR_THE_LOOP = (
    "only the training loop could apply it, and that is the script's. Remove it. If the script "
    "applies such a key itself, give it under task.params."
)


def build_script_spaces(sweep: Sweep, smoothness: float | None) -> list[SearchSpace]:
    """Build a space for each entry."""
    task, shared = sweep.task, shared_entries(sweep)
    assert isinstance(task, CommandSpec | FunctionSpec)
    for name in task.params:
        _check_name(("task", "params", name), name)
    for name in _OF_THE_LOOP:
        if TRAINING + name in shared:
            raise MistakeError(("training", name), FOR_THE_LOOP)
    spaces = []
    for label, given in sweep.methods.items():
        check_label(label)
        if not isinstance(given, dict | None):
            raise MistakeError(("methods", label), "give parameters like {lr: [0.01, 0.1]}.")
        if names_method(label, given or {}, task.templates.values()):
            spaces.append(_method_space(label, given or {}, task, smoothness, shared))
        else:
            spaces.append(_plain_space(label, given or {}, shared))
    return spaces


def respell_method_keys(document: Document, task: ScriptSpec) -> None:
    """Spell the keys of the entries that name a method as nnag does. A script's stay as typed."""
    methods = document.tree.get("methods")
    for label, given in methods.items() if isinstance(methods, dict) else ():
        if not (isinstance(given, dict) and names_method(label, given, task.templates.values())):
            continue
        path, respelled = ("methods", label), {}
        for typed, entry in given.items():
            key = canonical_key(typed, path, names_code=_names_code(given))
            line = document.lines.get((*path, typed))  # which a key from --set has not
            if key in respelled and line and document.lines.get((*path, key)):
                problem = f"this entry has `{key}` twice, under two names. Keep one."
                raise document.explain(MistakeError((*path, typed), problem))
            if (*path, typed) in document.lines:
                document.lines[(*path, key)] = line
            respelled[key] = entry
        methods[label] = respelled


def spellings_of(entry: object) -> Spellings:
    """Return how each of a parameter's choices is typed."""
    is_choices = not isinstance(entry, dict)
    return {repr(script_value(text)): unmarked(text) for text in texts_in(entry) if is_choices}


def texts_in(content: object) -> Iterator[str]:
    """Yield each value in a part of the sweep file."""
    if isinstance(content, str):
        yield content
    elif isinstance(content, dict | list):
        for each in content.values() if isinstance(content, dict) else content:
            yield from texts_in(each)


def names_method(label: str, given: Mapping[str, object], templates: Iterable[str]) -> bool:
    """Tell whether an entry names a method. Scripts have parameters called `optimizer` too."""
    filled = {each.name for text in templates for each in placeholders_in(text)}
    if any(key in given and key in filled for key in _NAMING_KEYS):
        return False
    return _names_code(given) or _built_in_name(label, given) is not None


def _names_code(given: Mapping[str, object]) -> bool:
    values = (given.get(kind) for kind in CodeKind)
    return any(isinstance(value, str) and REFERENCE.fullmatch(value) for value in values)


def _built_in_name(label: str, given: Mapping[str, object]) -> str | None:
    name = method_name(str(given.get("method") or label))
    return name if name in METHODS else None


def _plain_space(label: str, given: Mapping[str, object], shared: Shared) -> SearchSpace:
    places = {
        key: place
        for key, place in shared.items()
        if key.startswith(TASK) and key.removeprefix(TASK) not in given
    }
    for name, entry in given.items():
        _check_name(("methods", label, name), name)
        places[name] = ("methods", label, name), entry
    fixed: dict[str, Value] = {}
    searched: dict[str, Dimension] = {}
    for name, place in places.items():
        try:
            dimension = DimensionReader(name, None, None, of_script=True).read(*place)
        except NeedsSmoothnessError as error:
            raise MistakeError(place[0], str(error)) from None
        if isinstance(dimension, tuple) and len(dimension) == 1:
            fixed[name] = dimension[0]
        else:
            searched[name] = dimension
    return SearchSpace(label, PLAIN, fixed, searched)


def _check_name(path: KeyPath, name: str) -> None:
    if name == "seeds":
        raise MistakeError(
            path, "`seeds` is the sweep's own key. Move it to the top, or rename it."
        )
    if len(name) > _LONGEST_NAME or not NAME.fullmatch(name):
        raise MistakeError(
            path,
            f"a parameter's name has up to {_LONGEST_NAME} letters, digits, _ and -, with . or / "
            "between them. Rename it, and write any other sign in task.run, as in '+lr={lr}'.",
        )


def _method_space(
    label: str,
    given: Mapping[str, object],
    task: CommandSpec | FunctionSpec,
    smoothness: float | None,
    shared: Shared,
) -> SearchSpace:
    path: KeyPath = ("methods", label)
    _refuse_what_needs_the_loop(label, given)
    if "batch" in given:  # which is the script's parameter too, and the entry's own key wins
        shared = {key: place for key, place in shared.items() if key != f"{TASK}batch"}
    space = build_space(label, given, task, smoothness, shared=shared)
    keys = {*space.fixed, *space.searched}
    for name in task.params:
        if {name, TASK + name} <= keys:
            problem = f"{label} has a parameter of this name too. Set it there, or rename this one."
            raise MistakeError(("task", "params", name), problem)
    if task.smoothness is None:
        places = {name: ((*path, name), entry) for name, entry in given.items()} | dict(shared)
        for name in (name for name in places if name in keys):
            of_script = name.startswith(TASK)
            try:
                DimensionReader(name, space.known_parameter(name), None, of_script).read(
                    *places[name]
                )
            except NeedsSmoothnessError:
                problem = "it uses L, which nnag cannot measure in a script. Give task.smoothness."
                raise MistakeError(places[name][0], problem) from None
    return space


def _refuse_what_needs_the_loop(label: str, given: Mapping[str, object]) -> None:
    path: KeyPath = ("methods", label)
    name = None if _names_code(given) else _built_in_name(label, given)
    source = METHODS[name].source if name else str(given.get("source")).casefold()
    if source == Source.SVRG:
        raise MethodDoesNotFitError(
            path,
            "SVRG takes a second gradient of each batch, which a script's loop does not. Choose a "
            "method on minibatches, such as nnag+sgd or sgd, or use `task.kind: torch`.",
        )
    if not name and source == Source.FULL:
        raise MistakeError((*path, "source"), "the script takes the gradients. Remove this key.")
    for key in given:
        is_nnags = name or key in ("noise", "sampling") or key.startswith(TRAINING)
        if is_nnags and key.removeprefix(TRAINING) in _OF_THE_LOOP:
            raise MistakeError((*path, key), FOR_THE_LOOP)
    if name and (default := METHODS[name].space_on(TaskFamily.SCRIPT)):
        known = dict.fromkeys([*default.names, *default.optional])
        for key in given:
            if key not in (*known, "method") and not key.startswith((TASK, TRAINING)):
                raise MistakeError(
                    (*path, key),
                    f"this entry names the built-in method {name}, which has no `{shorten(key)}`. "
                    f"It has {listed(known)}. Give the script's own parameters under task.params. "
                    "Or, if the script builds its own optimizer, use a label that is no method's "
                    f"name, such as my-{name}.",
                )
