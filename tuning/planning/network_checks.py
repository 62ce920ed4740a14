"""The preflight's checks of a network. They try a user's problem as a worker would train it."""

from functools import partial

from nnag.errors import counted, listed
from nnag.methods.catalogue import METHODS
from nnag.methods.extras import TASK, Extras
from nnag.methods.parameters import Setting, Value
from nnag.networks.feeding.feed import LOADER_SAMPLES_ITSELF
from nnag.networks.rehearsal import rehearse_step, rehearse_trial
from nnag.networks.task import NetworkTask
from tuning.planning.preflight import Check, Preflight
from tuning.planning.rank_checks import check_ranks
from tuning.sweepfile.space import Range, SearchSpace, distinct
from tuning.usercode.faults import running_user_code
from tuning.usercode.problem_code import ProblemCode

# Plain SGD can step on any problem, and with so small a step it diverges on none.
_PLAIN: dict[str, Value] = {"lr": 1e-6, "weight_decay": 0.0, "decay": 0.0}
_MOST_STEPS_TRIED = 100


def network_checks(task: NetworkTask, code: ProblemCode | None) -> list[Check]:
    """List the checks in their order. A built-in task has no `code`, and needs no rehearsal."""
    remarks: list[Check] = [
        partial(check_ranks, task),
        partial(_remark_on_no_decay, task),
        _remark_on_warmup,
        _check_target,
    ]
    if not code:
        return remarks
    return [
        partial(_check_sampling, task),
        partial(_check_batch_sizes, task),
        partial(_rehearse_problem, task, code.place),
        partial(_step_on_each_batch_size, task, code.place),
        partial(_step_on_each_model, task, code.place),
        partial(_check_seeds_repeat, task),
        _check_checkpoints,
        *remarks,
    ]


def _remark_on_warmup(preflight: Preflight) -> None:
    for space in distinct(preflight.spaces):
        for corner in space.corners():
            warmup = space.method.extras(corner).warmup
            steps = preflight.workload.step_plan(preflight.budget, space.method, corner).steps
            if warmup > steps:
                preflight.remarks.warnings.append(
                    f"{space.label}'s warm-up of {warmup:g} steps is longer than its run of "
                    f"{steps:,}, so `lr` is never reached. Lower `warmup`, or give it as a share."
                )
                return


def _check_target(preflight: Preflight) -> None:
    target = preflight.sweep.spec.task.target
    if preflight.workload.objective_is_share and target is not None and not 0 <= target <= 1:
        raise preflight.sweep.mistake(
            ("task", "target"),
            "the objective is the share of wrong classes, from 0 to 1. For 95% right, give 0.05.",
        )


def _check_sampling(task: NetworkTask, preflight: Preflight) -> None:
    if not task.split_sizes["train"].from_loader:
        return
    for space in preflight.spaces:
        if "sampling" in {*space.fixed, *space.searched}:
            path = ("methods", space.label, "sampling")
            raise preflight.sweep.mistake(path, LOADER_SAMPLES_ITSELF)


def _check_batch_sizes(task: NetworkTask, preflight: Preflight) -> None:
    for space in preflight.spaces:
        if problem := _why_not_trainable(task, _batch_sizes(space)):
            raise preflight.sweep.mistake(("methods", space.label, "batch"), problem)


def _why_not_trainable(task: NetworkTask, sizes: list[int]) -> str | None:
    train = task.split_sizes["train"]
    if train.fixed_steps is not None and sizes != [train.batch_size]:
        return "the training loader forms its batches itself, in no other size. Remove this key."
    if not (train.is_endless or train.steps(max(sizes))):
        return f"the loader has drop_last and only {train.samples:,} samples. Lower it."
    if task.recipe.skips_single and 1 in (min(sizes), train.samples):
        return "the model's batch norm cannot train on one sample. Raise it."
    return None


def _rehearse_problem(task: NetworkTask, place: str, preflight: Preflight) -> None:
    """Run the one miniature trial, and record what it shows."""
    batch = _batch_sizes(preflight.spaces[0])[0]
    setting = _PLAIN | {"batch": batch}
    failure = f"a trial with batch={batch} fails in its rehearsal:"
    with preflight.sweep.mistakes_at("task"), running_user_code(failure, place):
        preflight.task_rehearsal = rehearse_trial(task, METHODS["sgd"], setting)
    task.is_repeatable = preflight.task_rehearsal.repeatable


def _step_on_each_batch_size(task: NetworkTask, place: str, preflight: Preflight) -> None:
    # The user's own methods have a rehearsal of their own, but not on each batch size.
    firsts: dict[tuple[str, int], SearchSpace] = {}
    for space in preflight.spaces:
        for size in _batch_sizes(space):
            firsts.setdefault(("sgd" if space.code_kind else space.method.name, size), space)
    if len(firsts) > _MOST_STEPS_TRIED:
        preflight.remarks.notes.append(
            f"Of {len(firsts):,} pairs of a method and a batch size, the first "
            f"{_MOST_STEPS_TRIED} were tried for a step."
        )
    for (name, size), space in list(firsts.items())[:_MOST_STEPS_TRIED]:
        setting: Setting = _PLAIN if space.code_kind else space.corners()[0]
        failure = f"a first step with batch={size}, or one on an epoch's last batch, raised"
        with preflight.sweep.mistakes_at("methods", space.label), running_user_code(failure, place):
            rehearse_step(task, METHODS[name], {**setting, "batch": size})


def _step_on_each_model(task: NetworkTask, place: str, preflight: Preflight) -> None:
    """Try each choice of `task.params` and each end of a range, one argument at a time."""
    space = preflight.spaces[0]
    first = {TASK + name: value for name, value in task.recipe.arguments.items()}
    others = [
        {key: value}
        for key in first
        for value in _choices_or_ends(space, key)
        if value != first[key]
    ]
    for change in others[:_MOST_STEPS_TRIED]:
        [(key, value)] = change.items()
        path, _ = preflight.sweep.entry_of(space.label, key)
        setting = _PLAIN | {"batch": _batch_sizes(space)[0]} | first | change
        failure = f"a first step with {key.removeprefix(TASK)}={value!r} raised"
        with preflight.sweep.mistakes_at(*path), running_user_code(failure, place):
            rehearse_step(task, METHODS["sgd"], setting)
    if others:
        shown = ", ".join(f"{name}={value!r}" for name, value in task.recipe.arguments.items())
        preflight.remarks.notes.append(f"The weights and L are those of the model with {shown}.")


def _remark_on_no_decay(task: NetworkTask, preflight: Preflight) -> None:
    """Say which weights are exempt, since a word that fits no name would do nothing."""
    given = (space.method.extras(space.corners()[0]).no_decay for space in preflight.spaces)
    if not (lists := list(dict.fromkeys(filter(None, given)))):
        return
    names = list(task.replica_to_try().named_parameters())
    for words in lists:
        exempt = list(filter(Extras(no_decay=words).is_exempt, names))
        preflight.remarks.notes.append(
            f"`no_decay` exempts {len(exempt)} of the {counted(len(names), 'trained tensor')}"
            + (f": {listed(exempt, 3)}." if exempt else ".")
        )
        for word in words:
            if not any(map(Extras(no_decay=(word,)).is_exempt, names)):
                preflight.remarks.warnings.append(
                    f"`no_decay` has {word!r}, which is in no weight's name. The names are "
                    f"{listed(names, 8)}."
                )


def _check_seeds_repeat(task: NetworkTask, preflight: Preflight) -> None:
    if preflight.task_rehearsal.repeatable:
        return
    on_gpu = " On a GPU, some sums come in any order, unless task.deterministic is true."
    preflight.remarks.warnings.append(
        "Two trials with the same seed and setting give different results, so a part of any "
        "difference between trials is chance. Look for randomness that no seed reaches, such "
        "as the time or os.urandom, and for state that a library keeps between trials."
        + ("" if task.tried_on == "cpu" else on_gpu)
    )


def _check_checkpoints(preflight: Preflight) -> None:
    if not preflight.task_rehearsal.resumable:
        preflight.workload.resumable = False
        preflight.remarks.warnings.append(
            "A trial does not go on exactly from a checkpoint, so it gets none, and an interrupted "
            "one starts again. The model, the loss or the data keeps state between epochs. "
            "For checkpoints, derive that from set_epoch(epoch), keep it in a buffer, or turn off "
            "persistent_workers."
        )


def _batch_sizes(space: SearchSpace) -> list[int]:
    """List each choice of `batch`, or the ends of its range."""
    sizes = _choices_or_ends(space, "batch")
    return [int(size) for size in sizes if isinstance(size, int | float)]


def _choices_or_ends(space: SearchSpace, key: str) -> tuple[Value, ...]:
    dimension = space.dimension(key) or ()
    return (dimension.low, dimension.high) if isinstance(dimension, Range) else dimension
