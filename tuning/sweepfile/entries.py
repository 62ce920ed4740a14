"""Read an entry under `methods`: which method it names, and its search space."""

import re
from collections.abc import Mapping
from dataclasses import replace

from nnag.errors import shorten, suggest
from nnag.methods.catalogue import METHODS
from nnag.methods.extras import EXTRAS, TASK, TRAINING
from nnag.methods.method import DefaultSpace, Method, Source, TaskFamily
from nnag.methods.own import OWN_SOURCES, CodeKind, own_method
from nnag.methods.parameters import Parameter, Value
from nnag.methods.reference import Reference
from tuning.sweepfile.dimensions import DimensionReader
from tuning.sweepfile.expressions import NeedsSmoothnessError
from tuning.sweepfile.keys import method_name
from tuning.sweepfile.kinds import TaskSpec
from tuning.sweepfile.mistakes import KeyPath, MistakeError
from tuning.sweepfile.schema import Requirement, Sweep
from tuning.sweepfile.space import Dimension, SearchSpace

# module:name. Looking for a module takes time quadratic in the length of its name.
REFERENCE = re.compile(r"(.{1,1000}):\s*+(\w++)")
_EXAMPLES = {CodeKind.OPTIMIZER: "torch.optim:RMSprop", CodeKind.RULE: "my_rules:heavy"}
_NAME_OF_AN_ARGUMENT = "an argument's name is letters, digits and _ alone."
_RESERVED = {
    "seeds": "`seeds` is the sweep's own key. Move it to the top, or rename your argument.",
}


Shared = Mapping[str, tuple[KeyPath, object]]  # by a setting's key: its place, and its entry


class MethodDoesNotFitError(MistakeError):
    """An entry names a method that does not run on this kind of task."""


def shared_entries(sweep: Sweep) -> Shared:
    """Return what `training` and `task.params` add to the space of every method."""
    shared: dict[str, tuple[KeyPath, object]] = {
        TRAINING + name: (("training", name), entry)
        for name, entry in sweep.training.model_dump(exclude_none=True).items()
    }
    for name, entry in getattr(sweep.task, "params", {}).items():
        if sweep.task.family is not TaskFamily.SCRIPT and not _is_argument(name):
            raise MistakeError(("task", "params", name), _NAME_OF_AN_ARGUMENT)
        shared[TASK + name] = ("task", "params", name), entry
    return shared


def _is_argument(name: str) -> bool:
    return name.isidentifier() and name.isascii()


def check_label(label: str) -> None:
    """Refuse a label that could not be shown."""
    if not (0 < len(label) <= 100 and label.isprintable()):
        problem = "a method's label must be 1 to 100 printable characters. Rename it."
        raise MistakeError(("methods", label), problem)


def build_spaces(sweep: Sweep, smoothness: float | None, batch: int | None) -> list[SearchSpace]:
    """One for each entry. Entries that differ in their labels alone are read once."""
    spaces, read = [], dict[str, SearchSpace]()
    required, shared = sweep.search.require, shared_entries(sweep)
    for label, given in sweep.methods.items():
        check_label(label)
        is_named = isinstance(given, dict) and any(map(given.get, ("method", *CodeKind)))
        key = repr(given if is_named else (label, given))
        if key not in read:
            read[key] = build_space(label, given, sweep.task, smoothness, batch, required, shared)
        spaces.append(replace(read[key], label=label))
    return spaces


def build_space(
    label: str,
    given: object,
    task: TaskSpec,
    smoothness: float | None,
    batch: int | None = None,
    required: Requirement = Requirement.NONE,
    shared: Shared | None = None,
) -> SearchSpace:
    """With no L yet, what needs it is checked for form and left out.

    `batch` is the task's own default for that key, if it has one.
    """
    path: KeyPath = ("methods", label)
    if not isinstance(given, dict | None):
        raise MistakeError(path, "give parameters like {c: 0.1}, or nothing for the default space.")
    entries, shared = dict(given or {}), dict(shared or {})
    for name in list(entries):  # an entry may also give those keys, as a trial's `params` name them
        is_extra = name.startswith(TRAINING) and name.removeprefix(TRAINING) in EXTRAS
        if name in shared or (is_extra and task.takes_training):
            shared[name] = (*path, name), entries.pop(name)
    if any(kind in entries for kind in CodeKind):
        method, default = _own_method(path, entries, task)
        parameters = _own_parameters(path, entries, method, default)
    else:
        method, default = _built_in_method(path, entries.pop("method", None), task)
        parameters = _built_in_parameters(path, entries, method, default)

    shared = {k: v for k, v in shared.items() if k.removeprefix(TRAINING) not in entries}
    default = _without(default, {name.removeprefix(TRAINING) for name in shared})
    parameters = {**parameters, **{name: method.parameters.get(name) for name in shared}}

    # Who sets the step size by hand does not expect its optional decay to be searched.
    by_hand = method.step_size.parameter in entries
    ranges = {k: v for k, v in default.ranges.items() if not (by_hand and k in default.defaults)}
    unsearched = tuple(name for name in default.ranges if name not in {*ranges, *entries})
    ranges = {k: v | {"widen": True} if isinstance(v, dict) else v for k, v in ranges.items()}
    always_reshuffles = str(entries.get("sampling")).casefold() == "reshuffle"
    if required is Requirement.THEOREM and not always_reshuffles:
        ranges |= default.in_theorem
    entries = {**default.defaults, **({"batch": batch} if batch else {}), **ranges, **entries}
    fixed: dict[str, Value] = {}
    searched: dict[str, Dimension] = {}
    awaits_smoothness = False
    places = {name: ((*path, name), entry) for name, entry in entries.items()} | shared
    for name in (name for name in parameters if name in places):
        of_script = task.family is TaskFamily.SCRIPT and name.startswith(TASK)
        reader = DimensionReader(name, parameters[name], smoothness, of_script)
        try:
            dimension = reader.read(*places[name])
        except NeedsSmoothnessError:
            awaits_smoothness = True
            continue
        if isinstance(dimension, tuple) and len(dimension) == 1:
            fixed[name] = dimension[0]
        else:
            searched[name] = dimension
    return SearchSpace(label, method, fixed, searched, awaits_smoothness, unsearched)


def _without(default: DefaultSpace, names: set[str]) -> DefaultSpace:
    """Return a method's default space without the keys that `training` has taken over."""
    return replace(
        default,
        ranges={name: entry for name, entry in default.ranges.items() if name not in names},
        defaults={name: value for name, value in default.defaults.items() if name not in names},
    )


def _built_in_method(path: KeyPath, named: object, task: TaskSpec) -> tuple[Method, DefaultSpace]:
    name = method_name(str(path[-1] if named is None else named))
    if name in METHODS and (default := METHODS[name].space_on(task.family)):
        return METHODS[name], default
    usable = [name for name, method in METHODS.items() if method.space_on(task.family)]
    if name not in METHODS:
        own = "For your own code, give `optimizer: module:Class` or `rule: module:function`."
        if named is None:
            own = f"If it is a label of your own, add `method: NAME` under it. {own}"
        problem = f"{shorten(name)!r} is not a method. {suggest(name, usable)} {own}"
        raise MistakeError(path, problem)
    problem = f"{name} does not run on a {task.kind} task. Choose from: {', '.join(usable)}."
    raise MethodDoesNotFitError(path, problem)


def _built_in_parameters(
    path: KeyPath, entries: Mapping[str, object], method: Method, default: DefaultSpace
) -> Mapping[str, Parameter | None]:
    names = list(dict.fromkeys([*default.names, *default.optional]))
    for name in entries:
        if name not in names:
            problem = f"{method.name} has no such parameter. {suggest(name, names)}"
            raise MistakeError((*path, name), problem)
    if "betas" in entries and not entries.keys().isdisjoint(("beta1", "beta2")):
        raise MistakeError((*path, "betas"), "it is beta1 and beta2 together. Give those, or this.")
    return method.parameters


def _own_method(
    path: KeyPath, entries: dict[str, object], task: TaskSpec
) -> tuple[Method, DefaultSpace]:
    """Takes the keys that name the method out of `entries`."""
    kind, *others = (kind for kind in CodeKind if kind in entries)
    if others:
        raise MistakeError(path, "it has both an optimizer and a rule. Keep one.")
    text = entries.pop(kind)
    if not (isinstance(text, str) and (parts := REFERENCE.fullmatch(text))):
        problem = (
            f"it is {shorten(repr(text))}, but must be module:name, such as {_EXAMPLES[kind]}."
        )
        raise MistakeError((*path, kind), problem)

    has_samples = task.family is not TaskFamily.CONVEX_FUNCTION
    sources = [each.value for each in OWN_SOURCES if has_samples or each is Source.FULL]
    source = str(entries.pop("source", Source.MINIBATCH if has_samples else Source.FULL)).casefold()
    if source not in sources:
        problem = f"{shorten(source)!r} is not a source of gradients on a {task.kind} task."
        raise MistakeError((*path, "source"), f"{problem} {suggest(source, sources)}")
    method = own_method(kind, Reference(f"{parts[1].rstrip()}:{parts[2]}"), Source(source))
    default = method.space_on(task.family)
    assert default
    return method, default


def _own_parameters(
    path: KeyPath, entries: Mapping[str, object], method: Method, default: DefaultSpace
) -> Mapping[str, Parameter | None]:
    """nnag's own keys are checked here. The user's code is the judge of the others."""
    usable = [*default.names, *default.optional]
    for name in entries:
        if name in _RESERVED:
            raise MistakeError((*path, name), _RESERVED[name])
        if name in ("batch", "sampling") and name not in usable:
            raise MistakeError((*path, name), "full gradients have no batches. Remove it.")
        if name in method.keys_applied_by_nnag and name not in usable:
            raise MistakeError((*path, name), "it is for networks. The penalty here is task.l2.")
        if not _is_argument(name):
            raise MistakeError((*path, name), _NAME_OF_AN_ARGUMENT)
    arguments: dict[str, Parameter | None] = dict.fromkeys(sorted(entries))
    return arguments | {name: method.parameters[name] for name in usable}
