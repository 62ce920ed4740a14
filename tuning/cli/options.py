"""The arguments that several commands share."""

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any

from typer import Argument, Option

from nnag.errors import InputError
from tuning.core.locations import Locations

Command = Callable[..., None]


def _built_in(start: str) -> list[str]:
    from tuning.sweepfile.loading import built_in_names

    return [name for name in built_in_names() if name.startswith(start)]


SweepArgument = Annotated[
    str,
    Argument(
        metavar="SWEEP",
        help="A sweep file, or a name that `nnag list` shows.",
        autocompletion=_built_in,
    ),
]
Sets = Annotated[
    list[str] | None,
    Option(
        "--set",
        metavar="KEY=VALUE",
        help="Change a key of the sweep file, as in --set budget.epochs=10. Can be repeated.",
    ),
]
Workspace = Annotated[
    str | None,
    Option(metavar="DIR", help="The folder for results. [default: $NNAG_WORKSPACE or .nnag]"),
]
Storage = Annotated[
    str | None,
    Option(
        metavar="URL",
        help="A PostgreSQL database for the trials. [default: $NNAG_STORAGE or the workspace]",
    ),
]
TrackingUri = Annotated[
    str | None,
    Option(
        "--tracking-uri",
        metavar="URL",
        help="An MLflow server for the results. [default: $MLFLOW_TRACKING_URI or the workspace]",
    ),
]
Address = Annotated[
    str | None, Option(metavar="URL", help="A Ray cluster to use. [default: $RAY_ADDRESS]")
]
AsJson = Annotated[bool, Option("--json", help="Print the result as JSON.")]
Follow = Annotated[
    bool, Option("--follow", "-f", help="Keep printing the log until the sweep ends.")
]


def with_locations(**flags: object) -> Callable[[Command], Command]:
    """Give a command these flags in place of its parameter `locations`, which they then fill.

    Each keyword is an argument of `Locations.resolve`, and its value one of the options above.
    """

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def resolving(**arguments: Any) -> None:
            given = {name: arguments.pop(name) for name in flags}
            command(locations=Locations.resolve(**given), **arguments)

        parameters = list(inspect.signature(command).parameters.values())
        place = [parameter.name for parameter in parameters].index("locations")
        parameters[place : place + 1] = [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=flag)
            for name, flag in flags.items()
        ]
        resolving.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        return resolving

    return decorate


# For the commands that ask the store, and for those that read only MLflow.
with_store = with_locations(
    workspace=Workspace, storage=Storage, tracking_uri=TrackingUri, address=Address
)
with_mlflow = with_locations(workspace=Workspace, tracking_uri=TrackingUri, address=Address)


def overrides(sets: list[str] | None) -> list[tuple[str, str]]:
    """Split each `--set KEY=VALUE` into its key and its value."""
    pairs = []
    for text in sets or []:
        key, equals, value = text.partition("=")
        if not (key and equals):
            raise InputError(f"--set takes KEY=VALUE, as in --set trials=10, not {key + equals!r}.")
        pairs.append((key.strip(), value))
    return pairs
