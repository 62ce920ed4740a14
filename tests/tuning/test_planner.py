"""A sweep's code is tried where its trials will run, or the user is told that it was not."""

import os
from pathlib import Path
from unittest import mock

import pytest
import torch
from ray.job_submission import JobStatus

from nnag.errors import InputError
from tests.fake_cuda.running import run_tests
from tests.support import QuickShell
from tests.tuning.gpu_code import CHOOSES_DEVICE, HEAD, NEEDS_CUDA, said, sweep_of
from tuning.cluster.lookup import request_stop
from tuning.core.locations import Locations
from tuning.running.planner import local, planner
from tuning.running.planner.answers import NotTried, Refusal
from tuning.running.planner.planner import Planner, check_before_sending
from tuning.running.planner.request import Request
from tuning.running.ray_pool import _gpu_environment
from tuning.sweepfile.loading import load_sweep

needs_no_gpu = pytest.mark.skipif(torch.cuda.is_available(), reason="this machine has a GPU")


def planned(sweep):
    with Planner(Locations(sweep.folder / ".nnag"), will_run=True) as chooser:
        return chooser.plan(sweep)


@pytest.mark.slow
def test_the_preflight_and_the_doctor_on_a_fake_gpu():
    run_tests(*(Path(__file__).with_name(f"cuda_{name}.py") for name in ("preflight", "doctor")))


@needs_no_gpu
@pytest.mark.parametrize("gpus", [0, "auto"])
def test_a_machine_without_gpus_starts_no_process_and_says_nothing(tmp_path, gpus):
    assert "GPU" not in said(planned(sweep_of(tmp_path, CHOOSES_DEVICE, gpus)))


@needs_no_gpu
def test_check_without_a_gpu_says_what_it_could_not_try(tmp_path):
    sweep_of(tmp_path, CHOOSES_DEVICE)
    assert "nothing is known of it on a GPU" in QuickShell(tmp_path)("check", "s.yaml").stdout
    sweep_of(tmp_path, NEEDS_CUDA)
    error = QuickShell(tmp_path)("check", "s.yaml", code=2).stderr
    assert "this kernel needs CUDA" in error
    assert "That was on a CPU, since this machine has no GPU" in error


@needs_no_gpu
def test_submit_leaves_to_the_cluster_only_what_a_gpu_could_change(tmp_path, capsys):
    locations = Locations(tmp_path, address="http://head:8265")
    assert check_before_sending(sweep_of(tmp_path, NEEDS_CUDA), locations) is None
    assert "may need the cluster's GPU" in capsys.readouterr().err
    with pytest.raises(InputError, match="needs CUDA"):
        check_before_sending(sweep_of(tmp_path, NEEDS_CUDA, gpus=0), locations)
    with pytest.raises(InputError, match="it returned a int"):
        check_before_sending(sweep_of(tmp_path, "def build(): return 3"), locations)


@pytest.mark.parametrize("has_started", [False, True])
def test_stop_ends_a_job_that_still_waits_to_try_its_code(tmp_path, monkeypatch, has_started):
    jobs = mock.Mock()
    jobs.of_sweep.return_value = [mock.Mock(submission_id="job", status=JobStatus.RUNNING)]
    jobs.output.return_value = [
        "Waiting.",
        *[{"accepted": {}}, {"stopped": "Asked."}] * has_started,
    ]
    monkeypatch.setattr("tuning.cluster.jobs.Jobs", lambda _: jobs)
    answer = request_stop("s", Locations(tmp_path, address="http://head:8265"), now=False)
    assert jobs.stop.mock_calls == ([] if has_started else [mock.call("job")])
    assert (answer == "Asked.") == has_started


@pytest.fixture
def asked(monkeypatch):
    """Three GPUs, which cannot serve. Gives those that each side process was to see."""
    seen = []

    def ask(request, gpus):
        seen.append(gpus)
        return NotTried("It is busy.") if gpus else Refusal("No.", True, False, False)

    monkeypatch.setattr(planner, "local_gpus", lambda: ["4", "5", "6"])
    monkeypatch.setattr(local, "ask_side_process", ask)
    return seen


@pytest.mark.parametrize(
    ("resources", "seen"),
    [
        ({"gpus": 0}, [[]]),
        ({"gpus": 0.25}, [["4"], []]),
        ({"gpus": 2}, [["4"], []]),
        ({"gpus": 2, "ranks": 1}, [["4", "5"], []]),
        ({"gpus": "auto", "ranks": 4}, [[]]),
    ],
)
def test_the_code_sees_the_gpus_of_one_rank_and_then_none(tmp_path, asked, resources, seen):
    with pytest.raises(InputError, match="not on a GPU. It is busy." if seen[0] else r"No\.$"):
        planned(sweep_of(tmp_path, "", resources=resources))
    assert asked == seen


def test_an_own_optimizer_on_a_convex_task_is_kept_off_the_drivers_gpu(asked, tmp_path):
    def sweep(methods):
        content = {"task": "logistic", "budget": {"iterations": 5}, "methods": methods}
        return load_sweep(content, Locations(tmp_path))

    with pytest.raises(InputError, match="No"):
        planned(sweep({"mine": {"optimizer": "torch.optim:Adam", "lr": 0.1}}))
    planned(sweep(["sgd"]))
    assert asked == [[]]


def test_only_the_variables_that_the_code_names_travel_with_it(tmp_path, monkeypatch):
    monkeypatch.setenv("MY_WIDTH", "5")
    monkeypatch.setenv("MY_PASSWORD", "secret")
    sweep = sweep_of(tmp_path, "import os\nos.environ['MY_WIDTH'], os.environ['PATH']")
    variables = Request.of(sweep, tmp_path, will_run=True).settings.environment
    assert {"MY_WIDTH", "MY_PASSWORD", "PATH"} & variables.keys() == {"MY_WIDTH"}


def test_a_gpu_worker_starts_with_the_factorys_variables(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "environ", os.environ.copy())
    monkeypatch.setattr("tuning.planning.factory._variables_set", set())
    monkeypatch.setattr(planner, "local_gpus", list)
    source = HEAD + "os.environ.update(MY_ALLOCATOR='a:1', MY_PRICE='$5')\nbuild = problem"
    variables = _gpu_environment(planned(sweep_of(tmp_path, source, gpus=0)))["env_vars"]
    assert (variables["MY_ALLOCATOR"], "MY_PRICE" in variables) == ("a:1", False)
