"""A user's text stays text in MLflow's descriptions. test_pages.py has MLflow's own renderer."""

import html
import re
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st
from markdown_it import MarkdownIt

from nnag.theory.verdicts import unverifiable, verify
from tests.tuning.by_hand import finished_sweep, nnag_trace
from tuning.core.result import Result
from tuning.report.summary import summary_note
from tuning.results.comparison import compare
from tuning.tracking.experiment import DESCRIPTION, LONGEST_TAG
from tuning.tracking.notes import markdown_message, markdown_text, split_code
from tuning.tracking.records import verdict_tags

MARKDOWN = MarkdownIt("commonmark").enable(["table", "strikethrough"])
PIECES = [*"\\`*_[]()<>|&#~$@!:.-+=1a\n\t ", "&amp;", "    ", "1. ", "---", "<b>", "http://a.b"]
RUN = SimpleNamespace(run_id="run", experiment_id="1")


@given(st.lists(st.sampled_from(PIECES), min_size=1, max_size=8).map("".join))
def test_any_text_is_one_paragraph_of_that_text(text):
    shown = re.fullmatch("<p>([^<]*)</p>\n", MARKDOWN.render(markdown_text(text)))
    assert html.unescape(shown[1]).strip() == text.strip()


@pytest.mark.parametrize("mark", ["~~", ":smile", "www.", "://", "@", "$", "..."])
def test_what_only_githubs_markdown_obeys_is_escaped_too(mark):
    assert mark not in markdown_text(f"a {mark}b")


def test_ordinary_text_is_left_readable():
    text = "nnag+sgd is best: c=0.25 (on 10 seeds), with a gap of 1.5e-07."
    assert markdown_text(text) == text


@pytest.mark.parametrize("room", range(2, 14))
def test_text_is_never_cut_inside_an_escape(room):
    cut = markdown_text("~|~|~|", room)
    assert len(cut) <= room
    assert re.fullmatch(r"<p>[~|]*…</p>\n", MARKDOWN.render(cut))


def test_only_nnags_own_backticks_are_code():
    assert split_code("a`b beats `c`. Raise `repeats`.", ["a`b", "`c`", "repeats"]) == [
        ("a`b beats `c`. Raise ", False),
        ("repeats", True),
        (".", False),
    ]
    assert markdown_message("`c`: set `confirm`", ["`c`"]) == "&#96;c&#96;: set `confirm`"


@pytest.mark.parametrize(
    ("last", "start"),
    [
        (1.25e-9, "**Objective: 1.25e-09 (mean final gap) · Verdict: holds.**"),
        (float("inf"), "**Objective: none, diverged at step 100 · Verdict: violated"),
    ],
)
def test_a_runs_description_begins_with_its_objective_and_verdict(last, start):
    trace = nnag_trace(last)
    assert verdict_tags(verify(trace), Result.of(trace), RUN)[DESCRIPTION].startswith(start)


def test_a_long_error_is_text_and_fits():
    note = verdict_tags(unverifiable("<b>\n# " * 2000), None, RUN)[DESCRIPTION]
    assert len(note) < LONGEST_TAG
    assert set(re.findall(r"<(\w+)", MARKDOWN.render(note))) == {"p", "strong"}


@pytest.mark.slow
def test_the_summary_has_whole_rows_however_many_methods_there_are():
    labels = [f"a ~~b~~ | {number}" for number in range(200)]
    note = summary_note(compare(finished_sweep({label: [1e-3] for label in labels})))
    assert (len(note) < LONGEST_TAG, "~~" in note, "no room for the rest" in note) == (
        True,
        False,
        True,
    )
    shown = re.findall(r"<tr>\n<td>\d+</td>\n<td>(.*)</td>", MARKDOWN.render(note))
    assert 20 < len(shown) < 200
    assert shown == labels[: len(shown)]
