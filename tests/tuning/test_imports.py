import gc
import weakref

import pytest

from tuning.core.imports import loading_to_keep


class Cycle:
    def __init__(self):
        self.itself = self


@pytest.mark.slow
def test_loading_freezes_what_is_alive_but_no_garbage_and_leaves_collections_as_they_were():
    thresholds = gc.get_threshold()
    gc.set_threshold(700)
    try:
        with loading_to_keep():
            kept, garbage = Cycle(), weakref.ref(Cycle())
        assert (garbage(), gc.get_threshold()[0]) == (None, 700)
        assert not any(each is kept for each in gc.get_objects())
    finally:
        gc.set_threshold(*thresholds)
