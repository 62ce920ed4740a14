"""Find the existing sweep that a command's arguments mean."""

from typing import TYPE_CHECKING

from nnag.errors import InputError
from tuning.cli.options import overrides
from tuning.core.errors import SweepError
from tuning.core.locations import Locations

if TYPE_CHECKING:
    from tuning.results.multi_task import AnyResults


def locate(sweep: str, sets: list[str] | None, locations: Locations) -> tuple[str, Locations]:
    """Return the name of the sweep that a command's arguments mean, and where it is kept."""
    from tuning.sweepfile.loading import known_name, sweep_name

    name = known_name(sweep_name(sweep, overrides(sets)), locations)
    return name, locations.of_sweep(name)


def results_of(name: str, locations: Locations) -> "AnyResults":
    """Read a sweep's results from MLflow."""
    from tuning.cluster.lookup import status_of
    from tuning.results.multi_task import read_results
    from tuning.tracking.connection import Tracking
    from tuning.tracking.experiment import Experiment

    tracking = Tracking(locations)
    experiment = Experiment.find(tracking, name)
    try:
        found = status_of(name, locations)
    except (InputError, SweepError):  # the results need nothing but MLflow
        found = experiment.status().as_of_now()
    with tracking.reporting_faults():
        return read_results(experiment, found)
