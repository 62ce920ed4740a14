"""The preflight and the doctor on a real Ray, whose node has one logical GPU."""

import os
import shutil
import time
from dataclasses import replace
from functools import partial
from unittest import mock

import pytest
import ray

from nnag.errors import InputError
from tests.support import QuickShell
from tests.tuning.gpu_code import HEAD, said, sweep_of
from tuning.core.locations import Locations
from tuning.doctor import nodes, survey
from tuning.doctor.machines import Kind, Node
from tuning.planning.factory import FactoryError
from tuning.running import gpus
from tuning.running.planner import cluster, node
from tuning.running.planner.planner import Planner
from tuning.running.planner.request import Request
from tuning.running.runtime import environment, ray_runtime

pytestmark = pytest.mark.server


@pytest.fixture(scope="module", autouse=True)
def _one_logical_gpu():
    with (
        mock.patch.object(ray, "init", partial(ray.init, num_cpus=1, num_gpus=1)),
        environment({gpus.LOGICAL_GPUS: "1"}),
        ray_runtime(None),
    ):
        yield


@pytest.fixture
def gpu_is_taken():
    holder = ray.util.placement_group([{"GPU": 1}])
    holder.wait(30)
    yield
    ray.util.remove_placement_group(holder)


def planned(sweep, **options):
    with Planner(Locations(sweep.folder / ".nnag"), will_run=True, **options) as planner:
        return planner.plan(sweep)


def test_the_plan_is_made_with_a_trials_resources_on_a_node_that_lacks_the_files(
    tmp_path, monkeypatch
):
    folder = tmp_path / "code"
    source = HEAD + (
        "import ray\nfrom sizes import WIDTH\n"
        "def build(data):\n"
        "  assert ray.get_runtime_context().get_assigned_resources() == {'CPU': 1, 'GPU': 1}\n"
        "  return problem(nn.Linear(3, WIDTH * int(data.read_text()), bias=False))"
    )
    (tmp_path / "factor").write_text("2")
    task = {"factory": f"{folder}/m.py:build", "data": str(tmp_path / "factor")}
    sweep = sweep_of(folder, source, gpus="auto", task=task)
    (folder / "sizes.py").write_text("WIDTH = 5")
    ask = cluster.ClusterPlanner._attempt

    def without_the_files(planner, request, data):
        shutil.rmtree(folder)
        return ask(planner, request, replace(data, size=99))  # as if the node's were another

    monkeypatch.setattr(cluster.ClusterPlanner, "_attempt", without_the_files)
    plan = planned(sweep)
    assert (plan.facts.features, plan.spec.resources.gpus) == (3 * 5 * 2, 1)
    assert (plan.file.folder, plan.code.root) == (folder, folder)
    assert plan.workload.code_files == [folder / "sizes.py"]
    assert "nnag_data_" in str(plan.workload.code.data)
    assert "GPU is only logical" in said(plan)
    assert not plan.warnings


def test_only_a_factory_that_the_node_cannot_load_is_tried_on_the_driver(tmp_path, monkeypatch):
    monkeypatch.setattr(
        cluster.ClusterPlanner, "_attempt", lambda _, *sent: node._answer(*sent, "cpu")
    )
    sweep = sweep_of(tmp_path, HEAD + "build = problem")
    monkeypatch.setattr(Request, "plan", mock.Mock(side_effect=FactoryError("No licence.")))
    [warning] = planned(sweep).warnings
    assert ("not on a GPU" in warning, warning.endswith("No licence.")) == (True, True)
    monkeypatch.setattr(Request, "plan", mock.Mock(side_effect=InputError("The model fails.")))
    with pytest.raises(InputError, match=r"^The model fails"):
        planned(sweep)


def test_a_busy_gpu_is_waited_for_until_the_time_is_up(tmp_path, gpu_is_taken):
    plan = planned(sweep_of(tmp_path, HEAD + "build = problem"), until=time.time() + 0.5)
    assert plan.warnings[0].endswith("None came free in time.")


def test_a_request_that_no_node_meets_is_not_waited_for(tmp_path, monkeypatch):
    monkeypatch.setattr(Request, "of", None)
    sweep = sweep_of(tmp_path, HEAD + "build = problem", resources={"gpus": 1, "cpus": 9})
    assert "No node has the 9 CPUs" in planned(sweep).warnings[0]


def test_the_doctor_never_calls_a_logical_gpu_checked(quick_workspace, tmp_path):
    answer = QuickShell(tmp_path).json("doctor", "--timeout", 300, code=3)
    found = {each["check"]: each["status"] for each in answer["checks"]}
    assert found.pop("compiler") == ("ok" if shutil.which("g++") else "warning")
    passed = dict.fromkeys(["nodes", "versions", "stack", "store", "mlflow"], "ok")
    assert found == passed | {"driver": "skipped", "kernel": "unchecked"}
    assert (answer["result"], answer["gpus_passed"]) == ("incomplete", [])
    assert not any(each["gpu"] for each in answer["checks"])


def visited(seconds, offers):
    [entry] = ray.nodes()
    only = Node(entry["NodeID"], "", {"GPU": offers}, {"host": "here", "logical": False})
    visit = nodes._Visit(Kind([only]))
    nodes._follow([visit], seconds)
    return visit.findings


def test_the_doctor_does_not_wait_for_a_busy_gpu(gpu_is_taken):
    findings = visited(1, offers=1)
    assert [each.status for each in findings] == ["unchecked"] * 5
    assert "has come free" in findings[0].detail


@pytest.mark.parametrize(
    ("fault", "seconds", "cause"),
    [
        (partial(time.sleep, 60), 0.5, "has not ended in 0.5 s"),
        (partial(os._exit, 1), 60, "Crashed"),
    ],
)
def test_a_check_that_hangs_or_crashes_fails(monkeypatch, fault, seconds, cause):
    monkeypatch.setattr(nodes, "_examine", lambda *_: (yield fault()))
    [found] = visited(seconds, offers=0)
    assert (found.status, cause in found.detail) == ("failed", True)


def test_a_node_that_does_not_answer_fails_and_one_that_has_left_is_named(monkeypatch):
    [entry] = ray.nodes()
    left = entry | {"Alive": False, "NodeManagerHostname": "gone"}
    monkeypatch.setattr(ray, "nodes", lambda: [entry, left])
    monkeypatch.setattr(survey, "facts", lambda _: time.sleep(60))
    _, warning, failure = nodes.examine_nodes(0.5)
    assert (warning.status, "gone" in warning.detail) == ("warning", True)
    assert (failure.status, "not answered in 0.5 s" in failure.detail) == ("failed", True)
