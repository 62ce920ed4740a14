"""The preflight's check of a network that is to train on several ranks."""

from nnag.networks.batch_norm import batch_norms
from nnag.networks.ranks.choosing import choose_splitting
from nnag.networks.ranks.losses import OnPooledTerms
from nnag.networks.task import NetworkTask
from tuning.planning.preflight import Preflight


def check_ranks(task: NetworkTask, preflight: Preflight) -> None:
    """Refuse a model whose batches cannot be split, and say where ranks will gain little."""
    resources, warnings = preflight.sweep.spec.resources, preflight.remarks.warnings
    if (ranks := resources.rank_count) == 1:
        return
    replica = task.replica_to_try()
    with preflight.sweep.mistakes_at("resources", "ranks" if resources.ranks else "gpus"):
        splitting = choose_splitting(task.recipe, replica.device_data)
    if not splitting.is_checked:
        warnings.append(
            "The model draws random numbers from NumPy or Python, so it could not be checked that "
            "split batches give the whole batch's gradient. They do unless a layer other than "
            "batch norm compares the samples with each other."
        )
    smallest = min(corner["batch"] for space in preflight.spaces for corner in space.corners())
    if smallest < (least := ranks * splitting.least):
        warnings.append(
            f"A batch of {smallest} is too small to split among {ranks} ranks, so each will run "
            f"all of it. Raise `batch` to {least} or more."
        )
    is_watched = isinstance(splitting.way, OnPooledTerms) and replica.problem.loss is None
    if task.recipe.speed.compile and (is_watched or batch_norms(replica)):
        why = "this `batch_loss`" if is_watched else "batch norm"
        warnings.append(
            f"With several ranks and {why}, little or nothing of the model is compiled."
        )
