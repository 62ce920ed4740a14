"""Load the user's optimizers and rules, and try them before a sweep depends on them."""

import inspect
import itertools
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from nnag.data.options import Remarks
from nnag.errors import InputError, suggest
from nnag.methods.own import CodeKind, own_method
from nnag.methods.parameters import Setting
from nnag.methods.reference import Reference
from nnag.methods.rehearsal import Rehearsal
from tuning.core.errors import first_line
from tuning.planning.whole_numbers import with_whole_numbers
from tuning.planning.workload import Workload
from tuning.sweepfile.loading import SweepFile
from tuning.sweepfile.space import Range, SearchSpace
from tuning.usercode.bundle import CodeBundle
from tuning.usercode.faults import running_user_code
from tuning.usercode.hashes import hash_callable
from tuning.usercode.importing import import_code
from tuning.usercode.location import CodeLocation

_MOST_SETTINGS_TRIED = 16  # of one entry
_MOST_ENTRIES_TRIED = 50  # of one class or function


@dataclass(frozen=True)
class OwnMethod:
    """An entry of the sweep file that names the user's code, once that has passed its checks."""

    space: SearchSpace  # its method holds the loaded code
    signature: inspect.Signature
    code_hash: str
    resumable: bool  # a checkpoint holds all its state


def prepare_own_methods(
    sweep: SweepFile, spaces: list[SearchSpace], workload: Workload, remarks: Remarks
) -> dict[str, OwnMethod]:
    """By label. Raises InputError for a mistake in an entry or its code, and adds to `remarks`."""
    by_code = defaultdict(list)
    for space in spaces:
        if space.code_kind:
            by_code[space.code_kind, space.method.name].append(space)
    prepared = {
        own.space.label: own
        for (kind, _), entries in by_code.items()
        for own in _prepare(sweep, kind, entries, workload, remarks)
    }
    return {space.label: prepared[space.label] for space in spaces if space.code_kind}


def _prepare(
    sweep: SweepFile,
    kind: CodeKind,
    spaces: list[SearchSpace],
    workload: Workload,
    remarks: Remarks,
) -> list[OwnMethod]:
    """The entries that name one class or function."""
    name, first = spaces[0].method.name, spaces[0].label
    location = CodeLocation.of(name, sweep.folder)
    with sweep.mistakes_at("methods", first, kind):
        code = import_code(location)
        CodeBundle.imported_by([location]).refuse_shadowed(location)
        _check_kind(kind, code)
    reference, signature = Reference(name, code), inspect.signature(code)
    spaces = [replace(s, method=own_method(kind, reference, s.method.source)) for s in spaces]
    for space in spaces:
        _check_arguments(sweep, space, signature, remarks)
    spaces = [with_whole_numbers(sweep, each, signature, remarks.warnings) for each in spaces]
    tried = [_try(sweep, space, workload, remarks) for space in spaces[:_MOST_ENTRIES_TRIED]]
    if len(tried) < len(spaces):
        remarks.notes.append(
            f"Of the {len(spaces):,} entries with {name}, the first {len(tried)} were tried for a "
            "few steps. Of the others, only the arguments' names were checked."
        )
    with sweep.mistakes_at("methods", first):
        _check_it_can_be_sent(code)
    hashed = hash_callable(location, code)
    tried += [all(tried)] * (len(spaces) - len(tried))
    pairs = zip(spaces, tried, strict=True)
    return [OwnMethod(space, signature, hashed, resumable) for space, resumable in pairs]


def _try(sweep: SweepFile, space: SearchSpace, workload: Workload, remarks: Remarks) -> bool:
    """Take a few steps. Returns whether a checkpoint holds all the method's state."""
    with sweep.mistakes_at("methods", space.label):
        rehearsals = [_rehearse(sweep, space, each, workload, remarks) for each in _tried(space)]
        _check_schedule_has_effect(sweep, space, workload)
    resumable = all(each.resumable for each in rehearsals)
    if workload.resumable and not resumable:
        remarks.warnings.append(
            f"{space.label} does not go on exactly from its state_dict(), so it gets no "
            "checkpoints, and an interrupted trial starts again. For checkpoints, keep all its "
            "state in self.state and self.param_groups, as numbers and tensors."
        )
    _remark_on_cost(sweep, space, max(each.evaluations for each in rehearsals), workload, remarks)
    return resumable


def _check_kind(kind: CodeKind, code: Callable[..., object]) -> None:
    if kind is CodeKind.RULE:
        if inspect.isclass(code):
            raise InputError("it is a class, and a rule is a function. Did you mean `optimizer`?")
        return
    import torch

    if not (inspect.isclass(code) and issubclass(code, torch.optim.Optimizer)):
        raise InputError(
            "it is not a subclass of torch.optim.Optimizer. Name one; or use `rule`, if it is a "
            "function that returns r, h and w."
        )


def _check_arguments(
    sweep: SweepFile, space: SearchSpace, signature: inspect.Signature, remarks: Remarks
) -> None:
    """Compare the entry's keys with the code's signature, which names a mistake best."""
    method, path = space.method, ("methods", space.label)
    parameters = list(signature.parameters.values())
    takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters)
    given_by_nnag = 2 if method.rule else 1  # k and L, or the model's parameters
    named = {
        each.name: each
        for each in parameters[given_by_nnag:]
        if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY)
    }
    nnags = method.keys_applied_by_nnag
    setting = space.corners()[0]
    for name, value in setting.items():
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
        if parameter.default is parameter.empty and (name not in setting or name in nnags):
            remedy = "That key is nnag's own: rename it." if name in nnags else "Add it here."
            raise sweep.mistake(path, f"{method.name} needs the argument `{name}`. {remedy}")


def _tried(space: SearchSpace) -> list[Setting]:
    """The middle of the space, and then each other choice of a word, a flag or a tuple."""
    middle = space.at([0.5] * len(space.searched))
    others = (
        middle | {name: choice}
        for name, dimension in space.searched.items()
        if not isinstance(dimension, Range)
        for choice in dimension
        if choice != middle[name] and type(choice) not in (int, float)
    )
    return [middle, *itertools.islice(others, _MOST_SETTINGS_TRIED - 1)]


def _rehearse(
    sweep: SweepFile, space: SearchSpace, setting: Setting, workload: Workload, remarks: Remarks
) -> Rehearsal:
    method, budget = space.method, sweep.spec.budget.as_budget()
    shown = ", ".join(f"{name}={value!r}" for name, value in setting.items())
    with running_user_code(f"a first step with {shown or 'no arguments'} raised"):
        if method.rule:
            period = workload.step_plan(budget, method, setting).period
            k = np.arange(1, period + 1)
            finite = np.isfinite(method.factors(setting, workload.facts.smoothness, period).at(k))
            if not finite.all():
                remarks.warnings.append(
                    f"With {shown}, {space.label} has no finite update at k = "
                    f"{k[~finite.all(axis=0)][0]:,}, so such a trial diverges. k starts at 1, and "
                    "r must not be −1."
                )
        return workload.rehearse(method, setting, budget)


def _check_schedule_has_effect(sweep: SweepFile, space: SearchSpace, workload: Workload) -> None:
    """A schedule changes `lr` in the parameter groups, and an optimizer need not read it there."""
    keys = space.method.optimizer.schedule_keys if space.method.optimizer else ()
    asked = any(key in space.searched for key in keys)
    middle = _tried(space)[0]
    if not asked and space.method.schedule(middle).is_constant:
        return
    plain = {name: value for name, value in middle.items() if name not in keys}
    constant, slowed = (
        _rehearse(sweep, space, each, workload, Remarks()).change
        for each in (plain, plain | {"warmup": 1000})
    )
    if constant == slowed != 0:
        raise InputError(
            "it does not read `lr` from its param_groups at each step, so `schedule` and `warmup` "
            "would do nothing. Make it read that, or remove them."
        )


def _remark_on_cost(
    sweep: SweepFile, space: SearchSpace, evaluations: int, workload: Workload, remarks: Remarks
) -> None:
    if evaluations == 1:
        return
    cost = f"{space.label}'s first step took {evaluations} gradients, and each is counted"
    step_plan = workload.step_plan(sweep.spec.budget.as_budget(), space.method, space.corners()[0])
    if step_plan.counts_evaluations and evaluations > step_plan.steps:
        remarks.warnings.append(
            f"{cost}, but the budget pays for {step_plan.steps}. A step that it cannot pay for is "
            "taken back, so a trial may end where it began. Raise the budget, or shorten the steps."
        )
    else:
        remarks.notes.append(f"{cost} in its passes.")


def _check_it_can_be_sent(code: Callable[..., object]) -> None:
    from ray import cloudpickle

    try:
        cloudpickle.dumps(code)
    except Exception as error:
        raise InputError(
            f"its code cannot be sent to workers ({first_line(error)}). Keep open files and locks "
            "out of its module's globals."
        ) from None
