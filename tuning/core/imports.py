"""What makes the loading of large libraries safe and quick."""

import contextlib
import gc
import threading
from collections.abc import Iterator

# Libraries load on background threads while the first trials run. If two threads import parts of
# one package at once, one of them may get a half-made module.
importing = threading.Lock()
RARE_COLLECTIONS = 50_000  # new objects between two collections of garbage; Python's own is 700


@contextlib.contextmanager
def loading_to_keep() -> Iterator[None]:
    """Spare the garbage collector what is loaded within this, in a process of nnag's own.

    Imports make many objects and little garbage, and each full collection would go through them
    all. So all that is alive at the end is frozen, until `gc.unfreeze`.
    """
    thresholds = gc.get_threshold()
    gc.set_threshold(RARE_COLLECTIONS)
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)
    gc.collect()
    gc.freeze()
