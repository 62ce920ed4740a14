"""Find objects that change what a gradient means, but that SVRG's caller does not hand over."""

import gc
from typing import TypeVar

Kind = TypeVar("Kind")
_FROZEN_BY_PYTHON = 10_000  # at most: some versions start with a few objects frozen


def live_instances(kind: type[Kind]) -> list[Kind]:
    """Return the instances of a class or its subclasses, by a slow search of the whole heap."""
    kinds = [kind]
    for each in kinds:
        kinds.extend(each.__subclasses__())
    # `gc.freeze` hides objects from the search.
    frozen = gc.get_freeze_count() > _FROZEN_BY_PYTHON
    if frozen:
        gc.collect()  # or the garbage of the moment would be frozen too
        gc.unfreeze()
    found = [each for each in gc.get_referrers(*kinds) if type(each) in kinds]
    if frozen:
        gc.freeze()
    return found
