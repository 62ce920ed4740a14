"""Sweeps from Python."""

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd


def run_sweep(
    sweep: str | os.PathLike[str] | Mapping[str, Any],
    *,
    overrides: Mapping[str, Any] | None = None,
    workspace: str | os.PathLike[str] | None = None,
    storage: str | None = None,
    tracking_uri: str | None = None,
    address: str | None = None,
) -> "pd.DataFrame":
    """Run, resume or extend a sweep, as `nnag run` does.

    A Ray that this process has joined already is used, and left running.

    Args:
        sweep: A sweep file, the name of a built-in or existing sweep, or a file's content.
        overrides: Values by dotted key, as for `--set`: `{"budget.epochs": 10}`.
        workspace, storage, tracking_uri, address: As the flags of the same names.

    Returns:
        A row for each trial, as `nnag export` writes it. `attrs["state"]` is the sweep's state,
        and `attrs["comparison"]` the ranking.

    Raises:
        InputError: The sweep or its data cannot be used.
        SweepError: The sweep failed, or a service that it needs did.
    """
    from tuning.core.errors import SweepError
    from tuning.core.locations import Locations
    from tuning.results.export import trials_frame
    from tuning.running.session import run
    from tuning.sweepfile.loading import load_sweep

    locations = Locations.resolve(workspace, storage, tracking_uri, address)
    ending = run(load_sweep(sweep, locations, list((overrides or {}).items())), locations)
    if ending.status.state == "failed":
        raise SweepError(ending.status.message)
    if ending.results is None:
        raise KeyboardInterrupt(ending.status.message)
    frame = trials_frame(ending.results)
    frame.attrs = {"state": ending.status.state, "comparison": ending.as_json()["comparison"]}
    return frame
