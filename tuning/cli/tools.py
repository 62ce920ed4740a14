"""The commands that need no sweep."""

import math
import shlex
from enum import StrEnum
from importlib.resources import files
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from nnag.errors import InputError
from tuning.cli.options import AsJson, Workspace
from tuning.cli.printing import command, emit, show_lines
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
        str,
        Option(
            "--c",
            metavar="NUMBER",
            help="The scale of the step c/k^alpha. It may use L, as in 1/sqrt(L).",
        ),
    ],
    alpha: Annotated[str, Option(metavar="NUMBER", help="How fast the step decays.")],
    beta: Annotated[str, Option(metavar="NUMBER", help="The weight of the gradient step.")],
    smoothness: Annotated[
        str, Option(metavar="NUMBER", help="L, the Lipschitz constant of the gradient.")
    ],
    variance: Annotated[
        str,
        Option(metavar="NUMBER", help="σ², a bound on the mean square of the gradient's noise."),
    ] = "0",
    energy: Annotated[
        str, Option(metavar="NUMBER", help="ε, the run's energy at the step where a bound starts.")
    ] = "1",
    at: Annotated[str, Option(metavar="K", help="The step at which to give the bounds.")] = "10000",
    as_json: AsJson = False,
) -> None:
    """Calculate Theorem 5.1's bound for one NNAG setting.

    The bound limits the expected gap f(x_k) − f* at step k. It is given in two forms: as the paper
    prints it, which starts at step k0, and as repaired, which starts at step k1.
    """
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
    name: Annotated[DataSet, Argument(metavar="NAME", case_sensitive=False, help="The data set.")],
    source: Annotated[
        Path | None,
        Option(
            "--from",
            metavar="PATH",
            help="A copy to import: torchvision's folder, the archive or an .npz file.",
        ),
    ] = None,
    workspace: Workspace = None,
    as_json: AsJson = False,
) -> None:
    """Install CIFAR-10 in the workspace.

    It is downloaded once, unless --from names a copy. Your own data needs no installing: name its
    file under task.data in the sweep file.
    """
    from nnag.data.cifar10 import install

    target = Locations.resolve(workspace).cifar10
    arrays = install(target, source)
    train, test = len(arrays["y_train"]), len(arrays["y_test"])
    line = f"{target} holds {train:,} training and {test:,} test images."
    emit([line], {"file": str(target), "train": train, "test": test}, as_json)


@commands.command()
def reproduce(
    name: Annotated[Figure, Argument(metavar="NAME", case_sensitive=False, help="The figure.")],
    output: Annotated[
        Path, Option("--output", "-o", metavar="DIR", help="The folder to write to.")
    ] = Path(),
    epochs: Annotated[
        int | None,
        Option(min=1, metavar="N", help="For figure2 and figure3. By default the paper's 100."),
    ] = None,
    seeds: Annotated[
        int | None,
        Option(
            min=1,
            max=10_000,
            metavar="N",
            help="By default the paper's: 100 for figure2, and 20 for figure3.",
        ),
    ] = None,
    workspace: Workspace = None,
    as_json: AsJson = False,
) -> None:
    """Redraw one of the NNAG paper's figures.

    It writes NAME.png, and the plotted values as NAME.csv. figure1 compares bounds, figure2 is on
    logistic regression, figure3 on CIFAR-10, and odes on the paper's differential equations.
    """
    from tuning.reproduce.drawing import reproduce_figure

    if (epochs or seeds) and name not in (Figure.FIGURE2, Figure.FIGURE3):
        raise InputError(f"{name} has no epochs or seeds. Leave those flags out.")
    image, table, findings = reproduce_figure(
        name, output, Locations.resolve(workspace), epochs, seeds
    )
    answer = {"image": str(image), "table": str(table), "findings": findings}
    emit([*findings, f"Wrote {image} and {table}."], answer, as_json)


@commands.command()
def init(
    file: Annotated[Path, Argument(metavar="FILE", help="The file to write.")] = Path("sweep.yaml"),
    source: Annotated[
        Path | None,
        Option(
            "--from",
            metavar="FILE",
            help="A W&B sweep, a Hydra config or an AlgoPerf search space to convert.",
        ),
    ] = None,
) -> None:
    """Write a sweep file to start from, or convert another tool's."""
    if file.exists():
        again = shlex.join(
            ["nnag", "init", "new.yaml", *(["--from", str(source)] if source else [])]
        )
        raise InputError(f"{file} exists already. Give another name, as in `{again}`.")
    next_step = f"Next: {command(['check', str(file)], Locations.resolve())}"
    if not source:
        file.write_bytes(files("tuning.sweepfile").joinpath("template.yaml").read_bytes())
        show_lines([f"Wrote {file}. {next_step}"])
        return

    from tuning.sweepfile.peers.converting import convert_file

    converted = convert_file(source)
    file.write_text(converted.text, encoding="utf-8")
    lines = [f"Wrote {file} from {converted.origin}.", *(f"- {each}" for each in converted.notes)]
    if converted.blanks:
        lines.append(f"Fill in what {source} does not say: {', '.join(converted.blanks)}.")
    show_lines([*lines, next_step])


@commands.command()
def schema() -> None:
    """Print the sweep file's JSON Schema, for editors.

    Save it with `nnag schema > nnag.schema.json`. An editor can then complete and check the keys.
    """
    from tuning.sweepfile.schema import Sweep
    from tuning.sweepfile.tasks import with_tasks

    emit([], with_tasks(Sweep.model_json_schema()), as_json=True)
