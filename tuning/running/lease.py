"""One driver for a sweep at a time."""

import contextlib
import logging
import threading
import time
from collections.abc import Iterator

from tuning.core.errors import SweepError, TakenOverError
from tuning.core.status import StopRequest, SweepState
from tuning.running.control import Control
from tuning.storage import owners
from tuning.storage.store import Store

log = logging.getLogger("nnag")
_BEAT_SECONDS = 1.0


@contextlib.contextmanager
def leased(store: Store, name: str, control: Control) -> Iterator[str]:
    """Hold the sweep, beat while it is held, and pass on requests to stop. Gives the owner."""
    owner = owners.new_owner()
    _acquire(store, name, owner)
    released = threading.Event()

    def beat() -> None:
        try:
            while not released.wait(_BEAT_SECONDS):
                if not store.update(name, {"heartbeat": time.time()}, owner=owner):
                    raise TakenOverError(name)
                if request := store.sweep(name).request:
                    control.request(now=request is StopRequest.CANCEL)
                elif control.draining:  # after a signal, which `nnag status` should show too
                    store.update(name, {"request": StopRequest.DRAIN}, request=None)
        except Exception as error:
            control.fail(error)

    thread = threading.Thread(target=beat, name="lease", daemon=True)
    thread.start()
    try:
        yield owner
    finally:
        released.set()
        store.database.keep_waiting = lambda: False
        thread.join()
        with contextlib.suppress(SweepError):  # then the lease runs out by itself
            store.update(name, {"owner": None, "request": None}, owner=owner)


def _acquire(store: Store, name: str, owner: str) -> None:
    before = store.sweep(name)
    if not owners.has_ended(before.owner):
        # Watching the heartbeat needs no agreement between the two machines' clocks.
        log.info("Checking whether the last driver of this sweep is still alive.")
        age = max(time.time() - before.heartbeat, 0)
        deadline = time.monotonic() + max(owners.LEASE_SECONDS - age, 3 * _BEAT_SECONDS)
        while time.monotonic() < deadline and store.sweep(name).heartbeat == before.heartbeat:
            time.sleep(0.2)
    taken = {
        "owner": owner,
        "heartbeat": time.time(),
        "state": SweepState.RUNNING,
        "message": "",
        "request": None,
    }
    unchanged = {"owner": before.owner, "heartbeat": before.heartbeat}
    while not store.update(name, taken, **unchanged):
        if holder := store.sweep(name).owner:
            raise SweepError(
                f"The sweep {name!r} is already running ({owners.describe(holder)}). "
                "Wait for it, or use `nnag stop`."
            )
        unchanged = {"owner": None}  # it ended while we watched
