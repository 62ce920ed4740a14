"""What the overall answer says of a real shared search."""

from tuning.cli.printing import ending_lines
from tuning.report.page import render_report
from tuning.running.session import run
from tuning.sweepfile.loading import load_sweep

SQUARES = {"kind": "least-squares", "samples": 60, "features": 3}


def test_a_setting_that_diverges_on_a_held_out_task_does_not_transfer(in_process):
    # The held-out task declares an L that is far too small, so scaled steps are too long for it.
    tasks = {"a": SQUARES, "out": SQUARES | {"held_out": True, "smoothness": 0.002}}
    methods = {
        "scaled": {"method": "sgd", "lr": ["0.00003/L", "0.1/L"], "decay": 0},
        "wild": {"method": "sgd", "lr": "1e6/L", "decay": 0},
        "nnag+sgd": {"c": "0.001/sqrt(L)", "alpha": 0.8, "beta": 2},
    }
    sweep = {"tasks": tasks, "tuning": "shared", "budget": {"passes": 20}, "confirm": 3}
    ending = run(load_sweep(sweep | {"methods": methods}, in_process), in_process)
    answer = ending.comparison.as_json()
    sharing = {row["method"]: row for row in answer["sharing"]}
    assert (sharing["scaled"]["regret"], sharing["scaled"]["transfers"]) == (0, False)
    assert sharing["scaled"]["held_out"]["without_result"] == ["out"]
    assert [part["tasks"] for part in answer["parts"]] == [["out"]]
    told = answer["tasks"]["out"]["answer"]
    assert "scaled is not ranked: its shared setting diverges here." in told
    assert "wild is not ranked: no setting of it has a result on all the searched tasks." in told
    assert any("does not transfer for scaled" in line for line in ending_lines(ending))
    assert "Cost of sharing" in render_report(ending.comparison)
