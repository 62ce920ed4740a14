"""Find the existing sweep that a command's arguments mean."""

from typing import TYPE_CHECKING

from tuning.cli.options import overrides
from tuning.core.locations import Locations

if TYPE_CHECKING:
    from tuning.publishing.exporter import Exporter


def locate(sweep: str, sets: list[str] | None, locations: Locations) -> tuple[str, Locations]:
    """Return the name of the sweep that a command's arguments mean, and where it is kept."""
    from tuning.publishing import origin

    return origin.locate(sweep, overrides(sets), locations)


def exporter_of(sweep: str, sets: list[str] | None, locations: Locations) -> "Exporter":
    """Read that sweep's results from MLflow."""
    from tuning.publishing.exporter import Exporter

    return Exporter(sweep, overrides(sets), locations)
