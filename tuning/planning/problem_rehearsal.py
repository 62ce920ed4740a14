"""Try a user's problem with each method, as a worker would, before a sweep depends on it."""

from nnag.data.options import Remarks
from nnag.methods.catalogue import METHODS
from nnag.methods.parameters import Setting
from nnag.networks.rehearsal import rehearse_step, rehearse_trial
from nnag.networks.task import NetworkTask
from tuning.sweepfile.loading import SweepFile
from tuning.sweepfile.space import Range, SearchSpace
from tuning.usercode.faults import running_user_code

# Plain SGD can step on any problem, and with so small a step it diverges on none.
_PLAIN = {"lr": 1e-6, "weight_decay": 0.0, "decay": 0.0}
_MOST_STEPS_TRIED = 100


def rehearse_problem(
    sweep: SweepFile, spaces: list[SearchSpace], task: NetworkTask, place: str, remarks: Remarks
) -> bool:
    """Raises InputError for what would fail. Returns whether a checkpoint holds all its state."""
    budget = sweep.spec.budget.as_budget()
    for space in spaces:
        _check_batch(sweep, space, task)
    batch = _batch_sizes(spaces[0])[0]
    failure = f"a trial with batch={batch} fails in its rehearsal:"
    with sweep.mistakes_at("task"), running_user_code(failure, place):
        found = rehearse_trial(task, METHODS["sgd"], _PLAIN | {"batch": batch}, budget)
    _rehearse_batch_sizes(sweep, spaces, task, place, remarks)
    if not found.repeatable:
        remarks.warnings.append(
            "Two trials with the same seed and setting give different results, so a part of any "
            "difference between trials is chance. Look for randomness that no seed reaches, such "
            "as the time or os.urandom, and for state that a library keeps between trials."
        )
    if not found.resumable:
        remarks.warnings.append(
            "A trial does not go on exactly from a checkpoint, so it gets none, and an interrupted "
            "one starts again. The model, the loss or the data keeps state between epochs. "
            "For checkpoints, derive that from set_epoch(epoch), keep it in a buffer, or turn off "
            "persistent_workers."
        )
    return found.resumable


def _rehearse_batch_sizes(
    sweep: SweepFile, spaces: list[SearchSpace], task: NetworkTask, place: str, remarks: Remarks
) -> None:
    # The user's own methods have a rehearsal of their own, but not on each batch size.
    firsts: dict[tuple[str, int], SearchSpace] = {}
    for space in spaces:
        for size in _batch_sizes(space):
            firsts.setdefault(("sgd" if space.code_kind else space.method.name, size), space)
    if len(firsts) > _MOST_STEPS_TRIED:
        remarks.notes.append(
            f"Of {len(firsts):,} pairs of a method and a batch size, the first "
            f"{_MOST_STEPS_TRIED} were tried for a step."
        )
    budget = sweep.spec.budget.as_budget()
    for (name, size), space in list(firsts.items())[:_MOST_STEPS_TRIED]:
        setting: Setting = _PLAIN if space.code_kind else space.corners()[0]
        failure = f"a first step with batch={size}, or one on an epoch's last batch, raised"
        with sweep.mistakes_at("methods", space.label), running_user_code(failure, place):
            rehearse_step(task, METHODS[name], {**setting, "batch": size}, budget)


def _batch_sizes(space: SearchSpace) -> list[int]:
    """Each choice, or the ends of a range."""
    sizes = space.searched.get("batch") or (space.fixed["batch"],)
    sizes = (sizes.low, sizes.high) if isinstance(sizes, Range) else sizes
    return [int(each) for each in sizes if isinstance(each, int | float)]


def _check_batch(sweep: SweepFile, space: SearchSpace, task: NetworkTask) -> None:
    split_size, sizes = task.split_sizes["train"], _batch_sizes(space)
    problem = None
    if split_size.fixed_steps is not None and sizes != [split_size.batch_size]:
        problem = "the training loader forms its batches itself, in no other size. Remove this key."
    elif not split_size.steps(max(sizes)):
        problem = f"the loader has drop_last and only {split_size.samples:,} samples. Lower it."
    elif task.recipe.skips_single and min(*sizes, split_size.samples) == 1:
        problem = "the model's batch norm cannot train on one sample. Raise it."
    if problem:
        raise sweep.mistake(("methods", space.label, "batch"), problem)
