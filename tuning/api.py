"""Sweeps from Python."""

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

    from tuning.publishing.stored import StoredResults


def run_sweep(
    sweep: str | os.PathLike[str] | Mapping[str, object],
    *,
    overrides: Mapping[str, object] | None = None,
    workspace: str | os.PathLike[str] | None = None,
    storage: str | None = None,
    tracking_uri: str | None = None,
    address: str | None = None,
    amend: bool = False,
) -> "pd.DataFrame":
    """Run, resume or extend a sweep, as `nnag run` does.

    A Ray that this process has joined already is used, and left running. The global random
    generators of Python, NumPy and torch are left as they were.

    Args:
        sweep: A sweep file, the name of a built-in or existing sweep, or a file's content.
        overrides: Values by dotted key, as for `--set`: `{"budget.epochs": 10}`.
        workspace, storage, tracking_uri, address, amend: As the flags of the same names.

    Returns:
        A row for each trial, as `nnag export` writes it. `attrs["state"]` is the sweep's state,
        and `attrs["comparison"]` the ranking.

    Raises:
        InputError: The sweep or its data cannot be used.
        SweepError: The sweep failed, or a service that it needs did.
        KeyboardInterrupt: After Ctrl-C, once the running trials are stored; or after a cancel.
    """
    from nnag.optim.seeding import random_state_kept
    from tuning.core.errors import SweepError
    from tuning.core.locations import Locations
    from tuning.core.parser_race import patch_ast_parse
    from tuning.core.status import SweepState
    from tuning.results.export import trials_frame
    from tuning.running.session import run
    from tuning.sweepfile.loading import load_sweep

    patch_ast_parse()
    locations = Locations.resolve(workspace, storage, tracking_uri, address)
    with random_state_kept():
        file = load_sweep(sweep, locations, list((overrides or {}).items()))
        ending = run(file, locations, amend=amend)
    state, message = ending.status.state, ending.status.message
    if state is SweepState.FAILED and not ending.interrupted:
        raise SweepError(message)
    if ending.interrupted or ending.results is None:
        raise KeyboardInterrupt(message)
    frame = trials_frame(ending.results)
    frame.attrs = {"state": state.value, "comparison": ending.as_json()["comparison"]}
    return frame


def load_results(
    sweep: str | os.PathLike[str],
    *,
    workspace: str | os.PathLike[str] | None = None,
    tracking_uri: str | None = None,
    address: str | None = None,
) -> "StoredResults":
    """Read a stored sweep as it stands, without running it.

    Args:
        sweep: The name of a sweep that has been run or submitted, or its file.
        workspace, tracking_uri, address: As the flags of the same names.

    Returns:
        An object with the `trials` and the `comparison`. Its `export` and its `report` write the
        files that the commands of those names do.

    Raises:
        InputError: There is no such sweep.
        SweepError: MLflow cannot be used.
    """
    from tuning.core.locations import Locations
    from tuning.publishing.exporter import Exporter
    from tuning.publishing.stored import StoredResults

    locations = Locations.resolve(workspace, tracking_uri=tracking_uri, address=address)
    return StoredResults(Exporter(os.fspath(sweep), (), locations))
