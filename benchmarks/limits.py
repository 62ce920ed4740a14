"""`nnag check` on the largest input that each stated limit allows: its memory and its time."""

import contextlib
import io
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from benchmarks import largest_data
from benchmarks.measuring import Row, isolated, peak_gigabytes

_TARGET_GIGABYTES = 6
_HEAD = "task: logistic\nbudget: {passes: 5}\n"
_SMALL = f"{_HEAD}methods: [sgd]\n"
_GRID = f"{_HEAD}trials: 1000000\nsearch: {{sampler: grid}}\n"
_LONGEST_EXPRESSION = "+".join(["1/L"] * 50)


def _filled(start: str, run: str, end: str) -> str:
    """A file of 1 MB, with as many copies of `run` between its start and its end as fit."""
    return start + run * ((1_000_000 - len((start + end).encode())) // len(run.encode())) + end


def _methods(count: int, entry: str, head: str = _HEAD) -> str:
    """`entry` is each method's space, with NUMBER where they differ."""
    entries = (f" m{n}: {entry.replace('NUMBER', str(n + 2))}\n" for n in range(count))
    return f"{head}methods:\n{''.join(entries)}"


def _numbers(count: int) -> str:
    return f"[{', '.join(str(n + 2) for n in range(count))}]"


def _aliased_methods(_: Path) -> str:
    aliases = "".join(f" m{n}: *first\n" for n in range(49_990))
    return f"{_GRID}methods:\n first: &first {{method: nnag+sgd}}\n{aliases}"


def _nested_merges(_: Path) -> str:
    return f"{_HEAD}methods:\n sgd: {'{<<: ' * 16}{{lr: 0.1}}{'}' * 16}\n"


def _methods_on_a_network(folder: Path) -> str:
    (folder / "model.py").write_text(
        "import nnag, torch\n"
        "def build():\n"
        "    data = torch.utils.data.TensorDataset(torch.randn(200, 4), torch.arange(200) % 2)\n"
        "    loss = torch.nn.functional.cross_entropy\n"
        "    return nnag.Problem(model=lambda: torch.nn.Linear(4, 2), loss=loss, train=data)\n"
    )
    head = "task: {kind: torch, factory: 'model:build'}\nbudget: {epochs: 5}\n"
    return _methods(5000, "{method: nnag+sgd, batch: NUMBER}", head)


def _longest_rule(folder: Path) -> str:
    (folder / "rules.py").write_text("def plain(k, L, lr):\n    return 3 / k, lr, lr * k / 2\n")
    methods = "methods: {mine: {rule: 'rules:plain', lr: 0.1}}\n"
    return f"task: logistic\nbudget: {{iterations: 20000000}}\n{methods}"


# Each gives the text of a sweep file, and may write other files into the folder that it is given.
CASES: dict[str, Callable[[Path], str]] = {
    "a grid of 1,000,000 on one range": lambda _: (
        f"{_GRID}methods:\n nnag+sgd: {{c: {{low: 0.1, high: 1}}, alpha: 0.75, beta: 2}}\n"
    ),
    "a grid of 1,000,000 whole numbers": lambda _: (
        f"{_GRID}methods:\n sgd: {{lr: 0.1, batch: {{low: 1, high: 1000000, log: true}}}}\n"
    ).replace("passes", "epochs"),
    "the most trials, repeats, seeds and steps": lambda _: (
        "task: logistic\nbudget: {iterations: 1e12}\ntrials: 1000000\nrepeats: 1000\n"
        "seeds: 10000\nconfirm: 10000\nsearch: {require: theorem}\n"
        "methods: [nnag, nnag+sgd, nnag+svrg, sgd, adam, lbfgs]\n"
    ),
    "an own rule of 20,000,000 steps": _longest_rule,
    "a comment of 1 MB of spaces": lambda _: _filled(f"{_SMALL}# a", " ", "b\n"),
    "1 MB of empty lines": lambda _: _filled(_SMALL, "\n", ""),
    "a time with 1 MB of spaces": lambda _: _filled(f"{_SMALL}limits:\n time: 2", " ", "h\n"),
    "5,000 methods": lambda _: _methods(5000, "{method: nnag+sgd, beta: NUMBER}"),
    "5,000 own optimizers": lambda _: _methods(
        5000, "{optimizer: 'torch.optim:SGD', lr: 1/NUMBER}"
    ),
    "5,000 methods on a network": _methods_on_a_network,
    "16,000 methods, each with its own grid": lambda _: _methods(
        16_000, "{method: nnag+sgd, beta: NUMBER}", _GRID
    ),
    "100,000 values: aliases of one method": _aliased_methods,
    "100,000 values: choices": lambda _: (
        f"{_HEAD}methods:\n nnag+sgd: {{beta: {_numbers(99_980)}}}\n"
    ),
    "100,000 values: eigenvalues": lambda _: (
        f"task: {{kind: quadratic, eigenvalues: {_numbers(99_980)}}}\n"
        "budget: {passes: 5}\nseeds: 10000\nmethods: [nnag]\n"
    ),
    "1 MB of the longest expressions": lambda _: _filled(
        f"{_HEAD}methods:\n sgd:\n  lr: [", f"{_LONGEST_EXPRESSION}, ", "1]\n"
    ),
    "20 levels": _nested_merges,
    **largest_data.CASES,
}


def measure() -> Iterator[Row]:
    for what, write in CASES.items():
        with tempfile.TemporaryDirectory() as folder:
            file = Path(folder, "sweep.yaml")
            file.write_text(write(file.parent), encoding="utf-8")
            began = time.perf_counter()
            gigabytes = isolated(_peak_of_check, str(file))
            seconds = time.perf_counter() - began
        yield Row(f"check: {what}", f"{seconds:.1f} s", gigabytes, " GB", at_most=_TARGET_GIGABYTES)


def _peak_of_check(file: str) -> float:
    """In a process of its own. If the sweep is refused, that process fails."""
    from tuning.cli import run_command

    try:
        with contextlib.redirect_stdout(io.StringIO()):
            run_command(["check", file, "--workspace", str(Path(file).with_name("workspace"))])
    except SystemExit as ended:
        if ended.code:
            raise
    return peak_gigabytes()
