"""The commands that need no sweep."""

import math
from enum import StrEnum
from importlib.resources import files
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from nnag.errors import InputError
from tuning.cli.options import AsJson, Workspace
from tuning.cli.printing import command, emit
from tuning.core.locations import Locations

commands = typer.Typer()


class DataSet(StrEnum):
    """What `data` can install."""

    CIFAR10 = "cifar10"


class Figure(StrEnum):
    """What `reproduce` can draw."""

    FIGURE1 = "figure1"
    FIGURE2 = "figure2"
    FIGURE3 = "figure3"
    ODES = "odes"


@commands.command()
def bound(
    c: Annotated[
        str, Option("--c", metavar="NUMBER", help="May be arithmetic in L, as 1/sqrt(L).")
    ],
    alpha: Annotated[str, Option(metavar="NUMBER")],
    beta: Annotated[str, Option(metavar="NUMBER")],
    smoothness: Annotated[str, Option(metavar="NUMBER", help="L.")],
    variance: Annotated[str, Option(metavar="NUMBER", help="σ², a bound on E‖g − ∇f‖².")] = "0",
    energy: Annotated[str, Option(metavar="NUMBER", help="ε(k0), and ε(k1).")] = "1",
    at: Annotated[str, Option(metavar="K", help="The step at which to give the bounds.")] = "10000",
    as_json: AsJson = False,
) -> None:
    """Work out k0, k1, and Theorem 5.1's bound as printed and repaired."""
    from nnag.methods.parameters import PARAMETERS
    from nnag.theory.theorem import Theorem
    from tuning.sweepfile.expressions import evaluate

    def number(
        flag: str, text: str, known: float | None = None, least: float | None = None
    ) -> float:
        try:
            value = evaluate(text, known)
            if least is not None and not least <= value <= 1e100:
                raise InputError(f"it must be from {least:g} to 1e100.")
            return value if least is not None else float(PARAMETERS[flag].checked(flag, value))
        except InputError as error:
            raise InputError(f"--{flag}: {error}") from None

    known = number("smoothness", smoothness)
    theorem = Theorem(
        number("c", c, known), number("alpha", alpha, known), number("beta", beta, known), known
    )
    k = int(number("at", at, least=1))
    start, noise = number("energy", energy, least=0), number("variance", variance, least=0)
    failed = theorem.failed_hypotheses()
    answer: dict[str, object] = {
        "k0": theorem.k0,
        "k1": theorem.k1,
        "at": k,
        "failed_hypotheses": failed,
    }
    lines = []
    for name, step, first, formula in (
        ("printed", "k0", theorem.k0, theorem.printed_bound),
        ("repaired", "k1", theorem.k1, theorem.repaired_bound),
    ):
        value = float(formula(k, start, noise)) if first and k >= first else math.nan
        answer[name] = value if 0 <= value < math.inf else None
        claim = "makes no claim" if answer[name] is None else f"is {value:.6g}"
        reached = f"{step} = {first:,}" if first else f"No run of any length reaches {step}"
        lines.append(f"{reached}. At k = {k:,} the {name} bound {claim}.")
    if failed:
        lines.append(f"These are indicative only, since {' and '.join(failed)}.")
    emit(lines, answer, as_json)


@commands.command()
def data(
    name: Annotated[DataSet, Argument(case_sensitive=False)],
    source: Annotated[
        Path | None, Option("--from", help="Import torchvision's folder, the archive or an .npz.")
    ] = None,
    workspace: Workspace = None,
    as_json: AsJson = False,
) -> None:
    """Download or import a data set into the workspace, once."""
    from nnag.data.cifar10 import install

    target = Locations.resolve(workspace).cifar10
    arrays = install(target, source)
    train, test = len(arrays["y_train"]), len(arrays["y_test"])
    line = f"{target} holds {train:,} training and {test:,} test images."
    emit([line], {"file": str(target), "train": train, "test": test}, as_json)


@commands.command()
def reproduce(
    name: Annotated[Figure, Argument(case_sensitive=False)],
    output: Annotated[Path, Option("--output", "-o", help="The folder to write to.")] = Path(),
    epochs: Annotated[
        int | None, Option(min=1, help="For figure2 and figure3; the paper has 100.")
    ] = None,
    seeds: Annotated[
        int | None, Option(min=1, max=10_000, help="The paper has 100 and 20.")
    ] = None,
    workspace: Workspace = None,
    as_json: AsJson = False,
) -> None:
    """Draw one of the paper's figures, as an image and a table of its data."""
    from tuning.reproduce.drawing import reproduce_figure

    if (epochs or seeds) and name not in (Figure.FIGURE2, Figure.FIGURE3):
        raise InputError(f"{name} has no epochs or seeds. Leave those flags out.")
    image, table, findings = reproduce_figure(
        name, output, Locations.resolve(workspace), epochs, seeds
    )
    answer = {"image": str(image), "table": str(table), "findings": findings}
    emit([*findings, f"Wrote {image} and {table}."], answer, as_json)


@commands.command()
def init(file: Annotated[Path, Argument(help="The file to write.")] = Path("sweep.yaml")) -> None:
    """Write a commented sweep file to start from."""
    if file.exists():
        raise InputError(f"{file} exists already. Give another name, as in `nnag init new.yaml`.")
    file.write_bytes(files("tuning.sweepfile").joinpath("template.yaml").read_bytes())
    print(f"Wrote {file}. Next: {command(['check', str(file)], Locations.resolve())}")


@commands.command()
def schema() -> None:
    """Print the sweep file's JSON Schema, for editors."""
    from tuning.sweepfile.schema import Sweep

    emit([], Sweep.model_json_schema(), as_json=True)
