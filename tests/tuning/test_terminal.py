"""What commands print: a user's text stays text, and help and counts can be read."""

import io
import json
import logging

import pytest

from tests.support import QuickShell
from tuning.cli import printing
from tuning.cli.streams import VisibleStream
from tuning.core.locations import Locations
from tuning.core.terminal import message, visible
from tuning.results.verdicts import theory_answer
from tuning.running.progress import logging_to_console

ACTIVE = "\x1b[31m\x9b\r\x07\u202e[bold]:smile:"
SHOWN = r"\x1b[31m\x9b\r\x07\u202e[bold]:smile:"


def test_only_what_a_terminal_would_act_on_is_escaped():
    assert visible(ACTIVE) == SHOWN
    ordinary = "größe\t数 می\u200cخواهم C:\\x\n👩\u200d🔬"
    assert visible(ordinary) == ordinary
    assert message("Error", "a\nError: b") == "Error: a\n  Error: b"


def test_results_are_escaped_and_json_is_exact(capsys):
    printing.emit([f"{ACTIVE}\nb"], None, as_json=False)
    assert capsys.readouterr().out == f"{SHOWN}\\nb\n"
    printing.emit([], ACTIVE, as_json=True)
    output = capsys.readouterr().out
    assert (json.loads(output), visible(output)) == (ACTIVE, output)


def test_a_table_is_aligned_by_what_is_shown():
    rows = [["a", "b"], ["\x1b\n", "1"], ["数", "[red]2"]]
    assert printing.table(rows) == ["a       b", r"\x1b\n  1", "数      [red]2"]


def test_on_a_terminal_the_last_column_wraps(monkeypatch):
    monkeypatch.setattr("sys.stdout.isatty", lambda: True)
    monkeypatch.setenv("COLUMNS", "40")
    lines = printing.table([["a", "b"], ["x", "word " * 10]])
    assert lines == ["a  b", "x " + " word" * 7, "  " + " word" * 3]


def test_log_lines_are_escaped(capsys):
    with logging_to_console():
        logging.getLogger("nnag").info(ACTIVE)
        logging.getLogger("nnag").warning(ACTIVE)
    assert capsys.readouterr().err == f"{SHOWN}\nWarning: {SHOWN}\n"


def test_data_printed_to_a_terminal_is_escaped():
    stream = VisibleStream(written := io.BytesIO(), "utf-8")
    print(ACTIVE, file=stream, flush=True)
    assert written.getvalue().decode() == f"{SHOWN}\n"


def test_a_stored_log_is_escaped_but_exact_in_json(tmp_path):
    file = Locations(tmp_path / ".nnag").log_file("s")
    file.parent.mkdir(parents=True)
    file.write_text("a\x1b[2J\u202e\n", encoding="utf-8")
    nnag = QuickShell(tmp_path)
    assert nnag("logs", "s").stdout == "a\\x1b[2J\\u202e\n"
    assert nnag.json("logs", "s") == ["a\x1b[2J\u202e"]


def test_errors_are_escaped_wherever_their_text_comes_from(tmp_path):
    nnag = QuickShell(tmp_path)
    nnag.write("e.csv", "a,y\n1,no\n2,yes\n3,\x1b[31mmaybe\n")
    nnag.write("\x1b[31m.yaml", "[")
    labels = {"task": {"kind": "logistic", "data": "e.csv"}, "budget": {"passes": 5}}
    nnag.write("labels.yaml", labels | {"methods": "sgd"})
    for words in (["labels.yaml"], ["\x1b[31m.yaml"], ["labels.yaml", "\u202e\x1b[31m"]):
        errors = nnag("check", *words, code=2).stderr
        assert (r"\x1b[31m" in errors, visible(errors)) == (True, errors)


def test_help_shows_each_summary_whole_in_80_columns(tmp_path):
    output = QuickShell(tmp_path)("--help", COLUMNS="80").stdout
    summaries = output.split("Commands:\n")[1].split("\n\n")[0].splitlines()
    assert len(summaries) > 10
    assert [line for line in summaries if line.endswith("...") or not line.endswith(".")] == []


@pytest.mark.parametrize(
    ("verdicts", "words"),
    [
        (["holds"] * 72 + ["violated"], "held in 72 runs, violated in 1 run"),
        (["k0-not-reached"], "first step not reached in 1 run"),
    ],
)
def test_counts_of_verdicts_read_as_words(verdicts, words):
    rows = [{"verdict": each, "audit": "passed", "informative": None} for each in verdicts]
    assert theory_answer(rows)[1] == f"Theorem 5.1 as printed: {words}."
