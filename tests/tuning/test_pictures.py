"""Which runs get a picture in MLflow, what it shows, and that a fault costs nothing else."""

import logging

import matplotlib
import numpy as np
import pytest

from nnag.theory.verdicts import verify
from tests.tuning.by_hand import CONVEX, NETWORK, FakeExperiment, finished_sweep, nnag_trace
from tuning.core.errors import MlflowError
from tuning.core.result import Result
from tuning.report.charts.bounds import bounds_charts
from tuning.report.pictures import attaching
from tuning.report.pictures.canvas import as_png, label_axis, new_canvas, own_style
from tuning.report.pictures.layouts import comparison_picture, run_picture
from tuning.results.comparison import compare
from tuning.tracking.experiment import DESCRIPTION, LONGEST_TAG


@pytest.fixture
def experiment():
    return FakeExperiment()


@pytest.fixture
def attach(experiment, tmp_path, caplog, monkeypatch):
    """Returns the ids of the runs that were sent a picture."""
    monkeypatch.setattr(logging.getLogger("nnag"), "propagate", True)
    caplog.set_level(logging.INFO, "nnag")

    def attach(results, go_on=lambda: True):
        experiment.uploads.clear()
        attaching.attach_pictures(compare(results), tmp_path, go_on, experiment)
        return experiment.uploads

    return attach


@pytest.mark.slow
def test_winners_failed_audits_and_the_worst_violations_get_one(
    attach, experiment, monkeypatch, caplog
):
    monkeypatch.setattr(attaching, "MOST_OF_A_KIND", 2)
    results = finished_sweep({"a": [1e-8, 1e-9, 1e-7, 1e3, 1e9, np.inf]}, experiment=experiment)
    results.runs[2].tags["audit"] = "failed"
    assert attach(results) == ["summary", "2", "1", "5", "4"]
    assert experiment.files["1", "bounds.png"].startswith(b"\x89PNG")
    assert caplog.messages[0].startswith("Only the 2 worst violations of 3 get a picture")


def test_a_picture_is_drawn_again_only_when_its_verdict_changes(attach, experiment):
    results = finished_sweep({"a": [1e-9]}, experiment=experiment)
    tags = results.runs[0].tags
    assert attach(results, go_on=lambda: False) == []
    assert attach(results) == ["summary", "0"]
    tags[DESCRIPTION] += " My own remark."
    assert attach(results) == []
    tags["explanation"] = "Another."
    assert attach(results) == ["0"]
    assert (tags[DESCRIPTION].count("!["), "My own remark." in tags[DESCRIPTION]) == (1, True)
    tags[DESCRIPTION] = essay = "x" * LONGEST_TAG
    assert (attach(results), tags[DESCRIPTION]) == (["0"], essay)


@pytest.mark.slow
@pytest.mark.parametrize(("outage", "tries"), [(True, 1), (False, 3)])
def test_a_store_that_refuses_costs_a_warning_and_a_rerun_mends_it(
    attach, experiment, monkeypatch, caplog, outage, tries
):
    results, asked = finished_sweep({label: [1e-9] for label in "abc"}, experiment=experiment), []

    def refuse(run, name, content):
        asked.append(name)
        raise MlflowError("It refuses.", outage=outage)

    with monkeypatch.context() as patch:
        patch.setattr(experiment, "upload", refuse)
        attach(results)
    [warning] = caplog.messages
    assert (len(asked), "missing in MLflow. It refuses." in warning) == (tries, True)
    assert "![" not in str(experiment.tags)
    assert attach(results) == ["summary", "0", "1", "2"]


def test_a_run_without_a_trace_is_passed_over(attach, experiment, caplog):
    results = finished_sweep({"a": [1e-9], "b": [1e-8]}, experiment=experiment)
    del experiment.files["0", "trace.npz"]
    assert (attach(results), caplog.messages) == (["summary", "1"], [])


def bounds_picture(trace, text=""):
    charts = bounds_charts(Result.of(trace), verify(trace))
    return run_picture(charts, text, text, alarming=True)


def test_the_picture_has_the_runs_gaps_and_each_bound_with_its_verdict():
    trace = nnag_trace(1e9)
    [axes] = bounds_picture(trace).axes
    lines = {line.get_label(): line for line in axes.lines}
    assert 10 ** lines["mean gap"].get_ydata() == pytest.approx(trace.gaps[:, 0])
    assert 10 ** lines["mean gap"].get_xdata() == pytest.approx(trace.steps)
    assert {"printed bound: violated", "repaired bound: violated"} <= lines.keys()


@pytest.mark.parametrize(
    ("last", "facts"), [(1.7e308, CONVEX), (np.nan, CONVEX), (-2.0, NETWORK), (1.7e308, NETWORK)]
)
def test_any_numbers_and_any_text_can_be_drawn(last, facts):
    with matplotlib.rc_context({"text.usetex": True}):
        with own_style():
            text = r"$\nonsense{$ 漢" * 40
            assert as_png(bounds_picture(nnag_trace(last, facts), text))
        assert matplotlib.rcParams["text.usetex"]


@pytest.mark.parametrize("ends", [(-3.01, -3.0), (-7.4, -6.1), (0.2, 1.9), (306.5, 307.5)])
def test_a_short_log_axis_has_true_labels(ends):
    axes = new_canvas("", "", 3).subplots()
    axes.set_ylim(ends)
    label_axis(axes.yaxis, "", log=True)
    labels = [float(label.get_text()) for label in axes.get_yticklabels()]
    assert len(labels) >= 2
    assert np.log10(labels) == pytest.approx(axes.get_yticks(), abs=1e-4)


def test_the_comparison_lists_the_methods_by_rank_and_says_if_it_has_left_some_out():
    results = finished_sweep({f"_m{n}": [10.0 ** -(n + 1)] for n in range(13)})
    canvas = comparison_picture(compare(results))
    names = [label.get_text() for label in canvas.axes[1].get_yticklabels()]
    assert (names[0], names[-1]) == ("_m12\n1e-13", "_m1\n0.01")
    assert canvas.texts[0].get_text() == "by hand: the first 12 of 13 methods"
