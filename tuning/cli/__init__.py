"""The `nnag` command. Each command imports what it needs when it runs, so that help is quick."""

import atexit
import gc
import os
import sys
from typing import Annotated, NoReturn

import typer

import nnag
from nnag.errors import InputError, shorten
from tuning.cli import doctor, exporting, inspecting, starting, tools
from tuning.cli.printing import note
from tuning.cli.streams import Commands, prepare_streams
from tuning.core.errors import DiskFullError, SweepError, first_line, is_disk_full
from tuning.core.imports import RARE_COLLECTIONS
from tuning.core.parser_race import patch_ast_parse
from tuning.core.terminal import message

app = typer.Typer(
    cls=Commands,
    help=(
        "Tune and compare optimizers, and check each run against the theory.\n\n"
        "A sweep is a comparison of several optimizers on one task, described in a YAML file. To "
        "see one, try `nnag run quickstart`. To write your own, start with `nnag init`."
    ),
    epilog="`nnag COMMAND --help` explains a command and its options.",
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for module in (starting, inspecting, exporting, doctor, tools):
    app.add_typer(module.commands)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"nnag {nnag.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    if not os.access(nnag.__path__[0], os.W_OK):  # Numba would fall back on the home folder
        workspace = os.environ.get("NNAG_WORKSPACE") or ".nnag"
        os.environ.setdefault("NUMBA_CACHE_DIR", os.path.abspath(f"{workspace}/cache"))  # noqa: PTH100


def main() -> None:
    """The entry point of the `nnag` program: set up the process, and run its command line."""
    # Collecting garbage among the libraries' objects costs a second at import, and one at exit.
    gc.set_threshold(RARE_COLLECTIONS)
    atexit.register(gc.freeze)
    patch_ast_parse()
    prepare_streams()
    run_command(sys.argv[1:])


def run_command(words: list[str]) -> None:
    """Run one command, and turn its error into a line and an exit code. Ends in SystemExit."""
    try:
        app(words, prog_name="nnag")
    except InputError as error:
        _fail(error, 2)
    except SweepError as error:
        _fail(error, 1)
    except MemoryError:
        _fail("There is not enough memory for this task. Use fewer samples or features.", 1)
    except OSError as error:
        if is_disk_full(error):
            _fail(DiskFullError(str(error.filename or "the workspace")), 1)
        if error.filename:
            fix = "its permissions" if isinstance(error, PermissionError) else "the path"
            _fail(
                f"Cannot use {shorten(str(error.filename), 300)}: {error.strerror}. Check {fix}.", 2
            )
        _fail(first_line(error), 1)


def _fail(problem: object, code: int) -> NoReturn:
    note(message("Error", problem))
    sys.exit(code)
