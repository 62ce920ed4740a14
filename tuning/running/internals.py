"""The driver's uses of Ray's private parts. The tests on a real Ray fail when they change."""

import contextlib
import importlib
import logging
import re
from collections.abc import Iterator
from typing import Any

log = logging.getLogger("nnag")


def unread_items(most: int) -> dict[str, int]:
    """The option that makes a task wait once so many of the items that it yielded are unread."""
    return {"_generator_backpressure_num_objects": most}


def loopback_only() -> contextlib.AbstractContextManager[None]:
    """Ray read these two from the environment when it was imported."""
    return _patched("ray_constants", ENABLE_RAY_CLUSTER=False, RAY_ENABLE_UV_RUN_RUNTIME_ENV=False)


def brief_errors() -> contextlib.AbstractContextManager[None]:
    """Ray prints every node's errors to standard output, with pages of that node's state.

    The driver reports lost workers itself. So each error becomes one line of the sweep's log.
    """

    def note(data: dict[str, Any], ignore_prefix: bool) -> None:
        text = " ".join(data["lines"]).strip()
        log.debug("Ray: " + re.split(r"(?<=\.) [A-Z]|\n", text)[0][:200])

    return _patched("worker", print_to_stdstream=note)


@contextlib.contextmanager
def _patched(module: str, **values: Any) -> Iterator[None]:
    names = vars(importlib.import_module(f"ray._private.{module}"))
    before = {name: names.get(name) for name in values}
    names.update(values)
    try:
        yield
    finally:
        names.update(before)
