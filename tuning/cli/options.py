"""The arguments that several commands share."""

from typing import Annotated

from typer import Argument, Option

from nnag.errors import InputError


def _built_in(start: str) -> list[str]:
    from tuning.sweepfile.loading import built_in_names

    return [name for name in built_in_names() if name.startswith(start)]


SweepArgument = Annotated[
    str,
    Argument(
        metavar="SWEEP",
        help="A sweep file, a built-in sweep, or the name of an existing one.",
        autocompletion=_built_in,
    ),
]
Sets = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="Override a key, as in --set budget.epochs=10."),
]
Workspace = Annotated[
    str | None,
    Option(metavar="DIR", help="The folder for results. [default: $NNAG_WORKSPACE or .nnag]"),
]
Storage = Annotated[
    str | None, Option(metavar="URL", help="PostgreSQL for the trials. [default: $NNAG_STORAGE]")
]
TrackingUri = Annotated[
    str | None,
    Option(
        "--tracking-uri", metavar="URL", help="The MLflow server. [default: $MLFLOW_TRACKING_URI]"
    ),
]
Address = Annotated[
    str | None, Option(metavar="URL", help="The Ray cluster. [default: $RAY_ADDRESS]")
]
AsJson = Annotated[bool, Option("--json", help="Print one JSON value.")]
Follow = Annotated[bool, Option("--follow", "-f", help="Stay attached until the sweep ends.")]


def overrides(sets: list[str] | None) -> list[tuple[str, str]]:
    """Split each `--set KEY=VALUE` into its key and its value."""
    pairs = []
    for text in sets or []:
        key, equals, value = text.partition("=")
        if not (key and equals):
            raise InputError(f"--set takes KEY=VALUE, as in --set trials=10, not {key + equals!r}.")
        pairs.append((key.strip(), value))
    return pairs
