"""The preflight's checks of the user's optimizers and rules."""

import inspect
import itertools
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from nnag.errors import InputError, listed, suggest
from nnag.methods.extras import EXTRAS, TASK, TRAINING
from nnag.methods.own import CodeKind, own_method
from nnag.methods.parameters import Setting
from nnag.methods.reference import Reference
from nnag.methods.rehearsal import Rehearsal
from nnag.methods.torch_optimizer import Closure, Conventions
from tuning.core.errors import first_line
from tuning.planning.preflight import OwnMethod, Preflight
from tuning.planning.whole_numbers import with_whole_numbers
from tuning.sweepfile.dimensions import DimensionReader
from tuning.sweepfile.loading import SweepFile
from tuning.sweepfile.mistakes import MistakeError
from tuning.sweepfile.space import Range, SearchSpace
from tuning.sweepfile.upgrades import Convention
from tuning.usercode.bundle import CodeBundle
from tuning.usercode.faults import running_user_code
from tuning.usercode.hashes import hash_callable
from tuning.usercode.importing import import_code
from tuning.usercode.location import CodeLocation

_MOST_SETTINGS_TRIED = 16  # of one entry
_MOST_ENTRIES_TRIED = 50  # of one class or function


def load_code(preflight: Preflight) -> None:
    """Import each class or function once, and put it into the spaces that name it."""
    sweep = preflight.sweep
    loaded: dict[tuple[CodeKind, str], Callable[..., object]] = {}
    for place, space in enumerate(preflight.spaces):
        if not (kind := space.code_kind):
            continue
        name = space.method.name
        if (kind, name) not in loaded:
            location = CodeLocation.of(name, sweep.folder)
            with sweep.mistakes_at("methods", space.label, kind):
                loaded[kind, name] = import_code(location)
                CodeBundle.imported_by([location]).refuse_shadowed(location)
                _check_kind(kind, loaded[kind, name])
        code = loaded[kind, name]
        signature = inspect.signature(code)
        space = replace(space, method=own_method(kind, Reference(name, code), space.method.source))
        space = fitted(sweep, space, signature, preflight.remarks.warnings)
        _check_arguments(preflight, space, signature)
        preflight.spaces[place] = space
        preflight.own_methods[space.label] = OwnMethod(space, code, signature)


def fitted(
    sweep: SweepFile, space: SearchSpace, signature: inspect.Signature, warnings: list[str]
) -> SearchSpace:
    """Return an entry's space as its code's signature has it read.

    A key such as `clip` is that of `training`, unless the code could take it as an argument.
    """
    takes_any = any(each.kind is each.VAR_KEYWORD for each in signature.parameters.values())
    names = EXTRAS.keys() & sweep.keys_given(space.label).keys()
    names -= {*signature.parameters, *space.method.extra_keys}
    if names and sweep.spec.task.takes_training and not takes_any:
        fixed = {key: value for key, value in space.fixed.items() if key not in names}
        searched = {key: value for key, value in space.searched.items() if key not in names}
        for name in sorted(names):
            key = TRAINING + name
            try:
                read = DimensionReader(key, EXTRAS[name], None).read
                dimension = read(*sweep.entry_of(space.label, name))
            except MistakeError as mistake:
                raise sweep.document.explain(mistake) from None
            if isinstance(dimension, tuple) and len(dimension) == 1:
                fixed[key] = dimension[0]
            else:
                searched[key] = dimension
        space = replace(space, fixed=fixed, searched=searched)
    return with_whole_numbers(sweep, space, signature, warnings)


def rehearse_methods(preflight: Preflight) -> None:
    """Take a few steps with a few settings of each entry, and record what they show."""
    for name, entries in _by_code(preflight).items():
        tried = entries[:_MOST_ENTRIES_TRIED]
        for own in tried:
            for setting in _settings_to_try(own.space):
                _remark_on_infinite_update(preflight, own.space, setting)
                own.rehearsals.append(_rehearse_either_way(preflight, own, setting))
            own.resumable = all(rehearsal.resumable for rehearsal in own.rehearsals)
        if untried := entries[_MOST_ENTRIES_TRIED:]:
            preflight.remarks.notes.append(
                f"Of the {len(entries):,} entries with {name}, the first {len(tried)} were tried "
                "for a few steps. Of the others, only the arguments' names were checked."
            )
        for own in untried:
            own.resumable = all(other.resumable for other in tried)


def check_schedules(preflight: Preflight) -> None:
    """Refuse a schedule for an optimizer that does not read `lr` from its parameter groups."""
    for own in _rehearsed(preflight):
        space = own.space
        keys = ("schedule", "warmup", f"{TRAINING}schedule", f"{TRAINING}warmup")
        middle = _settings_to_try(space)[0]
        if not space.method.optimizer:
            continue
        if space.searched.keys().isdisjoint(keys) and space.method.schedule(middle).is_constant:
            continue
        plain = {name: value for name, value in middle.items() if name not in keys}
        constant = _rehearse(preflight, space, plain).change
        slowed = _rehearse(preflight, space, plain | {"warmup": 1000}).change
        if constant == slowed != 0:
            raise preflight.sweep.mistake(
                ("methods", space.label),
                "it does not read `lr` from its param_groups at each step, so `schedule` and "
                "`warmup` would do nothing. Make it read that, or remove them.",
            )


def check_no_decay(preflight: Preflight) -> None:
    """Refuse `no_decay` for an optimizer that does not read `weight_decay` from its groups."""
    for own in _rehearsed(preflight):
        space, middle = own.space, _settings_to_try(own.space)[0]
        if not (space.method.optimizer and space.method.extras(middle).no_decay):
            continue
        key = "weight_decay" if "weight_decay" in middle else f"{TRAINING}weight_decay"
        if not middle.get(key):
            continue
        exceptions = f"{TRAINING}no_decay"  # "" is a part of every name
        all_decayed, all_exempt, without = (
            _rehearse(preflight, space, {**middle, key: decay, exceptions: names}).change
            for decay, names in ((middle[key], ()), (middle[key], ("",)), (0.0, ()))
        )
        if all_exempt == all_decayed != without:
            raise preflight.sweep.mistake(
                ("methods", space.label),
                "it does not read `weight_decay` from each of its param_groups, so `no_decay` "
                "would do nothing. Make it read that, or give its entry `no_decay: []`.",
            )


def remark_on_checkpoints(preflight: Preflight) -> None:
    """Warn of a method that rules out the checkpoints which the task would allow."""
    for own in _rehearsed(preflight):
        if preflight.workload.resumable and not own.resumable:
            preflight.remarks.warnings.append(
                f"{own.space.label} does not go on exactly from its state_dict(), so it gets no "
                "checkpoints, and an interrupted trial starts again. For checkpoints, keep all its "
                "state in self.state and self.param_groups, as numbers and tensors."
            )


def remark_on_costs(preflight: Preflight) -> None:
    """Tell of a method whose step takes several gradients."""
    for own in _rehearsed(preflight):
        space = own.space
        evaluations = _most_gradients(own)
        if evaluations == 1:
            continue
        cost = f"{space.label}'s first step took {evaluations} gradients, and each is counted"
        step_plan = preflight.workload.step_plan(preflight.budget, space.method, space.corners()[0])
        if step_plan.counts_evaluations and evaluations > step_plan.steps:
            preflight.remarks.warnings.append(
                f"{cost}, but the budget pays for {step_plan.steps}. A step that it cannot pay for "
                "is taken back, so a trial may end where it began. Raise the budget, or shorten "
                "the steps."
            )
        else:
            preflight.remarks.notes.append(f"{cost} in its passes.")


def remark_on_driving(preflight: Preflight) -> None:
    """Tell what the training loop does for an optimizer beyond its steps, and what it cannot."""
    remarks = preflight.remarks
    for own in _rehearsed(preflight):
        label, first = own.space.label, own.rehearsals[0]
        if first.left_out:
            remarks.warnings.append(
                f"{label} does not train {listed(first.left_out, 5)}, which no optimizer of it "
                "has. Give those to one, or call requires_grad_(False) on them."
            )
        if any(each.moves_before_torchs_step for each in own.rehearsals):
            remarks.warnings.append(
                f"{label} moves the weights, and then hands its optional closure to torch's step. "
                "It runs as `step()` without a closure would, on the gradient from before the "
                "move. If that is meant, call `super().step()`. For a new gradient, make the "
                "closure required: `def step(self, closure)`."
            )
        if any(each.has_lr_overwritten for each in own.rehearsals):
            remarks.warnings.append(
                f"{label} changes `lr` in its param_groups, and `schedule` or `warmup` overwrites "
                "that at each step. Give its entry `schedule: constant` and `warmup: 0`, or keep "
                "its own factor under another key."
            )
        if first.conventions and first.conventions.second_order:
            remarks.notes.append(f"{label} gets its gradients with create_graph=True.")
        if first.renews_batch_norm:
            remarks.notes.append(
                f"{label} is scored at the weights that its eval() sets, so batch norm's "
                "statistics are renewed for those."
            )
        if Convention.MARKS_ARE_EPOCHS in preflight.sweep.conventions and (fault := _mended(own)):
            remarks.warnings.append(
                f"The version of nnag that began this sweep {fault}. So {label}'s stored trials "
                "may not compare with new ones. To run all anew, add --set name=NEW."
            )


def keep_conventions(preflight: Preflight) -> None:
    """Give each optimizer's method what its rehearsals have shown, for the workers to go by."""
    for first, *others in _by_code(preflight).values():
        for own in (first, *others):
            tried = own if own.rehearsals else first
            if shown := [each.conventions for each in tried.rehearsals if each.conventions]:
                conventions = replace(
                    shown[-1],
                    gradients=_most_gradients(tried),
                    fails_without_closure=any(each.fails_without_closure for each in shown),
                )
                _set_conventions(own, conventions)
    for place, space in enumerate(preflight.spaces):
        if space.label in preflight.own_methods:
            preflight.spaces[place] = preflight.own_methods[space.label].space


def check_code_can_be_sent(preflight: Preflight) -> None:
    """Refuse a class or function that cannot be pickled."""
    for first, *_ in _by_code(preflight).values():
        from ray import cloudpickle  # slow, and needless for a sweep without such code

        try:
            cloudpickle.dumps(first.code)
        except Exception as error:
            raise preflight.sweep.mistake(
                ("methods", first.space.label),
                f"its code cannot be sent to workers ({first_line(error)}). Keep open files and "
                "locks out of its module's globals.",
            ) from None


def hash_code(preflight: Preflight) -> None:
    """Record the hash by which a resume tells an edit of a method."""
    for name, entries in _by_code(preflight).items():
        code_hash = hash_callable(CodeLocation.of(name, preflight.sweep.folder), entries[0].code)
        for own in entries:
            own.code_hash = code_hash


def _by_code(preflight: Preflight) -> dict[str, list[OwnMethod]]:
    """Group the entries by their module:name."""
    groups = defaultdict(list)
    for own in preflight.own_methods.values():
        groups[own.space.method.name].append(own)
    return groups


def _rehearsed(preflight: Preflight) -> Iterator[OwnMethod]:
    return (own for own in preflight.own_methods.values() if own.rehearsals)


def _most_gradients(own: OwnMethod) -> int:
    return max(each.conventions.gradients if each.conventions else 1 for each in own.rehearsals)


def _mended(own: OwnMethod) -> str | None:
    """Say how versions before 0.9 may have driven an optimizer wrongly on a network."""
    first = own.rehearsals[0]
    if first.renews_batch_norm:
        return "scored an optimizer's averaged weights with stale batch-norm statistics"
    if _most_gradients(own) > 1:
        return "cut epochs short under `passes` if a step took several gradients"
    if first.conventions and first.conventions.closure is Closure.OPTIONAL:
        return "undid any change that `step` made to `.grad` before it called its closure"
    return None


def _set_conventions(own: OwnMethod, conventions: Conventions) -> None:
    if optimizer := own.space.method.optimizer:
        method = replace(own.space.method, optimizer=replace(optimizer, rehearsed=conventions))
        own.space = replace(own.space, method=method)


def _check_kind(kind: CodeKind, code: Callable[..., object]) -> None:
    if kind is CodeKind.RULE:
        if inspect.isclass(code):
            raise InputError("it is a class, and a rule is a function. Did you mean `optimizer`?")
        return
    if inspect.isclass(code) and not hasattr(code, "step"):
        raise InputError(
            "it has no `step`. Name a subclass of torch.optim.Optimizer, or a function that "
            "returns an optimizer."
        )


def _check_arguments(
    preflight: Preflight, space: SearchSpace, signature: inspect.Signature
) -> None:
    """Compare the entry's keys with the code's signature, which names a mistake best."""
    sweep = preflight.sweep
    remarks = preflight.remarks
    method = space.method
    path = ("methods", space.label)
    parameters = list(signature.parameters.values())
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters)
    given_by_nnag = 2 if method.rule else 1  # k and L, or the model's parameters
    named = {
        parameter.name: parameter
        for parameter in parameters[given_by_nnag:]
        if parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY)
    }
    nnags = method.keys_applied_by_nnag
    setting = space.corners()[0]
    for name, value in setting.items():
        if name.startswith((TRAINING, TASK)):
            continue
        if name in nnags:
            if name in named:
                remarks.warnings.append(
                    f"{method.name} has an argument `{name}`, but that key is nnag's own and is "
                    "not passed on. To set the argument, rename it."
                )
        elif name not in named and not takes_any:
            problem = f"{method.name} has no such argument. {suggest(name, [*named, *nnags])}"
            raise sweep.mistake((*path, name), problem)
        elif name not in named:
            remarks.notes.append(f"{space.label}: `{name}` goes to **kwargs, so it is not checked.")
        elif isinstance(named[name].default, tuple | list) and isinstance(value, int | float):
            problem = (
                "it takes a tuple, and a list here means choices. Write one choice in its own "
                f"brackets, as in `{name}: [{list(named[name].default)}]`."
            )
            raise sweep.mistake((*path, name), problem)
    for name, parameter in named.items():
        is_given = name in setting or (name == "weight_decay" and TRAINING + name in setting)
        if parameter.default is parameter.empty and (not is_given or name in nnags):
            remedy = "That key is nnag's own: rename it." if name in nnags else "Add it here."
            if method.optimizer and name == "L":
                remedy = "If it returns r, h and w, name it as `rule`."
            raise sweep.mistake(path, f"{method.name} needs the argument `{name}`. {remedy}")


def _settings_to_try(space: SearchSpace) -> list[Setting]:
    """List the middle of the space, and then each other choice of a word, a flag or a tuple."""
    middle = space.at([0.5] * len(space.searched))
    others = (
        middle | {name: choice}
        for name, dimension in space.searched.items()
        if not isinstance(dimension, Range)
        for choice in dimension
        if choice != middle[name] and type(choice) not in (int, float)
    )
    return [middle, *itertools.islice(others, _MOST_SETTINGS_TRIED - 1)]


def _rehearse(preflight: Preflight, space: SearchSpace, setting: Setting) -> Rehearsal:
    with _first_step(preflight, space, setting):
        return preflight.workload.rehearse_method(space.method, setting)


def _rehearse_either_way(preflight: Preflight, own: OwnMethod, setting: Setting) -> Rehearsal:
    """Rehearse an entry. An optimizer that fails may only lack the graph of its gradients."""
    try:
        return _rehearse(preflight, own.space, setting)
    except InputError as error:
        if not own.space.method.optimizer or own.space.method.conventions().second_order:
            raise
        _set_conventions(own, replace(own.space.method.conventions(), second_order=True))
        try:
            return _rehearse(preflight, own.space, setting)
        except InputError:
            raise error from error.__cause__


def _remark_on_infinite_update(preflight: Preflight, space: SearchSpace, setting: Setting) -> None:
    method = space.method
    if not method.rule:
        return
    workload = preflight.workload
    with _first_step(preflight, space, setting):
        period = workload.step_plan(preflight.budget, method, setting).period
        k = np.arange(1, period + 1)
        finite = np.isfinite(method.factors(setting, workload.facts.smoothness, period).at(k))
    if not finite.all():
        preflight.remarks.warnings.append(
            f"With {_shown(setting)}, {space.label} has no finite update at k = "
            f"{k[~finite.all(axis=0)][0]:,}, so such a trial diverges. k starts at 1, and r must "
            "not be −1."
        )


@contextmanager
def _first_step(preflight: Preflight, space: SearchSpace, setting: Setting) -> Iterator[None]:
    """Put an exception of the method's code down to its entry and this setting."""
    failure = f"a first step with {_shown(setting) or 'no arguments'} raised"
    with preflight.sweep.mistakes_at("methods", space.label), running_user_code(failure):
        yield


def _shown(setting: Setting) -> str:
    return ", ".join(f"{name}={value!r}" for name, value in setting.items())
