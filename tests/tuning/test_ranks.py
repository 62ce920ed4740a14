"""A network's trial on several ranks, across two nodes of a real Ray cluster."""

import shutil

import numpy as np
import psutil
import pytest
import ray

from tests.fixtures import mortal_model
from tests.in_process import open_pools
from tests.services import Services
from tests.support import stored_trials, wait_for
from tuning import run_sweep
from tuning.doctor.machines import Node
from tuning.doctor.ranks import Pair, check_ranks
from tuning.running.runtime import environment, ray_runtime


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
    assert (log.count("A worker was lost"), "Unhandled" in log + caplog.text) == (1, False), log

    notes = {tuple(file.name.split()[1:]): file.read_text() for file in tmp_path.glob("worker *")}
    # Three ranks twice, and one worker for the winner's weights.
    assert (len(notes), len({node for _, node in notes})) == (7, 2)
    # Those that reached the end went on from the checkpoint's count of forward passes.
    counts = [set(map(int, text.split())) for text in notes.values()]
    most = max(map(max, counts))
    assert [len(each) < most for each in counts if most in each] == [True] * 3
    wait_for(lambda: not any(psutil.pid_exists(int(process)) for process, _ in notes))

    monkeypatch.setattr("tuning.running.session.open_pools", open_pools)
    run_sweep(content | {"name": "alone"}, workspace=quick_workspace.workspace)
    [ours], [theirs] = (
        [trial for trial in stored_trials(quick_workspace, name) if trial.stage == "search"]
        for name in ("ranks", "alone")
    )
    assert (ours.outcome.ranks, theirs.outcome.ranks) == (3, 1)
    np.testing.assert_allclose(ours.outcome.curve, theirs.outcome.curve, rtol=1e-5)


def test_the_doctor_connects_ranks_and_names_what_fails(services):
    with (
        environment({"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": services.token}),
        ray_runtime(f"127.0.0.1:{services.ports['gcs']}"),
    ):
        nodes = tuple(
            Node(each["NodeID"], each["NodeManagerAddress"], each["Resources"], None)
            for each in ray.nodes()
            if "CPU" in each["Resources"]
        )
        gloo, nccl = (check_ranks("Ray", Pair(nodes, on_gpus), 200) for on_gpus in (False, True))
    assert (gloo.status, nccl.status) == ("ok", "failed")  # since these GPUs are only logical
    assert "through NCCL, cannot connect" in nccl.detail
