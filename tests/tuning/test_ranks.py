"""A network's trial on several ranks, across two nodes of a real Ray cluster."""

import shutil

import numpy as np
import psutil
import pytest

from tests.fixtures import mortal_model
from tests.in_process import open_pool
from tests.services import Services
from tests.support import stored_trials, wait_for
from tuning import run_sweep


@pytest.fixture(scope="module")
def services():
    services = Services()
    try:
        services.start_head(jobs=False)
        services.start_node("first", cpus=2, gpus=2)
        services.start_node("second", cpus=1, gpus=1)
        yield services
    finally:
        services.remove()


def test_three_ranks_on_two_nodes_equal_one_though_a_rank_is_killed(
    services, quick_workspace, tmp_path, monkeypatch, capsys, caplog
):
    shutil.copy(mortal_model.__file__, tmp_path / "mortal.py")
    task = {"kind": "torch", "factory": f"{tmp_path}/mortal.py:build", "data": tmp_path}
    content = {
        "task": task | {"objective": "loss", "smoothness": 4},
        "methods": {"nnag+svrg": {"c": 0.1, "alpha": 0.75, "beta": 0.1, "batch": 16}},
        "budget": {"epochs": 4},
    }
    (tmp_path / "kill").touch()
    ranks = {"name": "ranks", "resources": {"gpus": 3, "checkpoint": 0}}
    frame = services.run_from_here(content | ranks, quick_workspace.workspace)
    assert (frame["state"].tolist(), frame["audit"].tolist()) == (["complete"], ["passed"])
    log = capsys.readouterr().err
    assert (log.count("A worker was lost"), "Traceback" in log + caplog.text) == (1, False), log

    notes = {tuple(file.name.split()[1:]): file.read_text() for file in tmp_path.glob("worker *")}
    assert (len(notes), len({node for _, node in notes})) == (6, 2)
    # Three have gone on from the checkpoint's count of forward passes, and not from the start.
    assert sum(int(text.split()[0]) > 1 for text in notes.values()) >= 2
    wait_for(lambda: not any(psutil.pid_exists(int(process)) for process, _ in notes))

    monkeypatch.setattr("tuning.running.session.open_pool", open_pool)
    run_sweep(content | {"name": "alone"}, workspace=quick_workspace.workspace)
    [ours], [theirs] = (stored_trials(quick_workspace, name) for name in ("ranks", "alone"))
    assert (ours.outcome.ranks, theirs.outcome.ranks) == (3, 1)
    np.testing.assert_allclose(ours.outcome.curve, theirs.outcome.curve, rtol=1e-5)
