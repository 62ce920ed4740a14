"""What `nnag check --amend` shows."""

from tuning.cli.preview import preview_of
from tuning.core.locations import Locations
from tuning.core.status import SweepState
from tuning.planning.plan import AnyPlan
from tuning.running.amending import amendment_of
from tuning.storage.store import Store


def preview_with_amendment(
    plan: AnyPlan, locations: Locations
) -> tuple[list[str], dict[str, object]]:
    """Describe a sweep and what amending would do to the stored one, as lines and as JSON."""
    stored = amendment = None
    if store := Store.existing(locations):
        with store:
            if stored := store.find_sweep(plan.name):
                has_failed = stored.state is SweepState.FAILED
                plan, amendment = amendment_of(store, plan, will_retry=has_failed)
    if amendment:
        lines = amendment.lines()
    elif stored:
        lines = [f"{plan.name} can go on with all its trials, so there is nothing to amend."]
    else:
        lines = [f"No sweep named {plan.name!r} is stored, so there is nothing to amend."]
    preview = preview_of(plan)
    value = preview.as_json() | {"amendment": amendment.as_json() if amendment else None}
    return [*preview.lines(), "", *lines], value
