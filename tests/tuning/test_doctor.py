"""Each of the doctor's checks passes where all is well, and fails with its cause where not."""

import contextlib
import json
import os
import sqlite3
import sys
import threading
from dataclasses import replace
from types import SimpleNamespace
from unittest import mock

import pytest
import torch

from tests.support import QuickShell, free_port
from tuning.cli import job
from tuning.cluster.jobs import MARK, JobAction, JobRequest
from tuning.core.errors import SweepError
from tuning.core.locations import Locations
from tuning.doctor import device, examining, services, survey, trials
from tuning.doctor.findings import Diagnosis, Finding, Status
from tuning.doctor.machines import Node, judge, kinds_of
from tuning.doctor.ranks import pairs_to_try
from tuning.storage.store import Store
from tuning.tracking.connection import Tracking

VERSIONS = {"Python": "3.11.9", "nnag": "1.0", "Ray": "2.61.0", "torch": "2.14.1"}
NO_DRIVER = {"gpus": [], "driver": None, "driver_problem": "nvidia-smi has failed (mismatch)"}


def node(number=0, offers=2, **facts):
    sound = {"host": f"n{number}", "versions": VERSIONS, "gpus": ["A100"] * 2, "driver": "580.1"}
    sound |= {"driver_problem": None, "has_nvidia_card": True, "logical": False}
    resources = {"CPU": 8, "memory": number, f"node:{number}": 1} | (
        {"GPU": offers} if offers else {}
    )
    return Node(
        str(number), f"10.0.0.{number}", resources, sound | {"compiler_problems": {}} | facts
    )


@pytest.mark.parametrize(
    ("facts", "check", "status", "words"),
    [
        ({}, "versions", "ok", "torch 2.14.1"),
        ({"versions": VERSIONS | {"torch": "2.9"}}, "versions", "failed", "has torch 2.9, and"),
        ({"versions": VERSIONS | {"nnag": None}}, "versions", "failed", "It has no nnag"),
        ({}, "driver", "ok", "580.1, with 2 × A100"),
        ({"offers": 4}, "driver", "failed", "--num-gpus 2"),
        ({"offers": 0}, "driver", "warning", "offers Ray no GPU"),
        (NO_DRIVER, "driver", "warning", "(mismatch). Install"),
        (NO_DRIVER | {"offers": 0}, "driver", "warning", "has an NVIDIA card"),
        (NO_DRIVER | {"offers": 0, "has_nvidia_card": False}, "driver", "skipped", "no NVIDIA"),
        ({"logical": True}, "driver", "skipped", "only logical"),
        ({}, "compiler", "ok", "both build"),
        ({"compiler_problems": {"C": "no gcc"}}, "compiler", "failed", "no gcc. Install g++"),
        ({"compiler_problems": {"C": "no gcc"}, "offers": 0}, "compiler", "warning", "no gcc"),
        ({"compiler_problems": {"C++": "no g++"}}, "compiler", "warning", "torch.compile needs"),
    ],
)
def test_what_a_node_says_is_judged(facts, check, status, words):
    [kind] = kinds_of([node(**facts)])
    [found] = (each for each in judge(kind, VERSIONS) if each.check == check)
    assert (found.status, words in found.detail) == (status, True), found.detail


def test_the_ranks_that_are_tried_are_on_gpus_if_there_are_any():
    def kind(*gpus):
        nodes = [Node(str(n), "", {"CPU": 1, "GPU": n}, None) for n in gpus]
        return SimpleNamespace(nodes=nodes, has_real_gpus=all(gpus))

    def chosen(*kinds):
        return [(a.id, b.id, on_gpus) for (a, b), on_gpus in pairs_to_try(kinds)]

    assert chosen(kind(0), kind(1, 4)) == [("4", "4", True), ("1", "4", True)]
    assert chosen(kind(0, 0)) == [("0", "0", False)]
    assert chosen(kind(0), kind(1)) == chosen(kind(0)) == []


def test_a_node_with_another_driver_is_of_another_kind():
    kinds = kinds_of([node(0), node(1, driver="525.0"), node(2), node(3, offers=1)])
    assert [[each.id for each in kind.nodes] for kind in kinds] == [["0", "2"], ["1"], ["3"]]


@pytest.mark.parametrize(
    ("statuses", "code", "summary"),
    [
        (["ok", "skipped"], 0, "All is well. These GPUs have passed: T4."),
        (["ok", "warning"], 0, "All is well, apart from 1 warning. These GPUs have passed: T4."),
        (["ok", "unchecked"], 3, "1 check could not be made. No GPU has passed."),
        (
            ["failed", "unchecked"],
            1,
            "1 check failed. 1 check could not be made. No GPU has passed.",
        ),
    ],
)
def test_the_exit_code_and_the_last_line_sum_up(statuses, code, summary):
    diagnosis = Diagnosis([Finding("n", "trial", Status(each), "", "T4") for each in statuses])
    assert (diagnosis.exit_code, diagnosis.summary) == (code, summary)


@pytest.fixture
def program(tmp_path, monkeypatch):
    """Puts a shell script on a PATH that has nothing else."""
    monkeypatch.setenv("PATH", str(tmp_path))
    for variable in ("CC", "CXX"):
        monkeypatch.delenv(variable, raising=False)

    def write(name, text):
        (tmp_path / name).write_text(f"#!/bin/sh\n{text}")
        (tmp_path / name).chmod(0o755)

    return write


@pytest.mark.slow
def test_the_survey_reads_the_driver_the_cards_and_the_compilers(program, tmp_path, monkeypatch):
    program("nvidia-smi", "echo 'NVIDIA A100, 580.82'; echo 'Tesla T4, 580.82'")
    program("gcc", 'echo "$1: Python.h: No such file"; exit 1')
    (card := tmp_path / "pci" / "0000:01").mkdir(parents=True)
    (card / "vendor").write_text("0x10de\n")
    (card / "class").write_text("0x030200\n")
    monkeypatch.setattr(survey, "_PCI_DEVICES", card.parent)
    facts = survey.facts("UNSET")
    assert (facts["gpus"], facts["driver"]) == (["NVIDIA A100", "Tesla T4"], "580.82")
    assert facts["has_nvidia_card"]
    assert facts["versions"]["torch"] == torch.__version__.partition("+")[0]
    assert facts["compiler_problems"] == {
        "C": "gcc has failed (check.c: Python.h: No such file)",
        "C++": "there is no g++ on the PATH, and CXX is not set",
    }


@pytest.mark.slow
@pytest.mark.parametrize(
    ("script", "problem"),
    [
        ("echo 'version mismatch'; exit 18", "(version mismatch)"),
        ("while :; do :; done", "in 0.5 s"),
    ],
)
def test_a_broken_or_stuck_driver_does_not_hold_up_the_survey(
    program, monkeypatch, script, problem
):
    program("nvidia-smi", script)
    monkeypatch.setattr(survey, "_SECONDS", 0.5)
    assert survey.facts("UNSET")["driver_problem"].endswith(problem)


@pytest.mark.skipif(torch.cuda.is_available(), reason="this machine's GPU works")
def test_a_gpu_that_torch_cannot_use_fails_the_kernel_and_leaves_the_rest_unchecked():
    kernel, *rest = device.examine("here", on_gpu=True)
    assert (kernel.status, "torch cannot use the GPU" in kernel.detail) == ("failed", True)
    assert [each.status for each in rest] == ["unchecked"] * 4
    assert Diagnosis([kernel, *rest]).summary.endswith("No GPU was checked.")


@pytest.mark.slow
def test_the_triton_check_passes_in_the_interpreter_and_fails_without_a_device(monkeypatch):
    pytest.importorskip("triton")
    monkeypatch.setenv("TRITON_INTERPRET", "1")
    try:
        monkeypatch.setattr(device, "_GPU", "cpu")
        assert device._triton()[0] == "ok"
        monkeypatch.setattr(device, "_GPU", "cuda:99")
        status, detail = device._triton()
    finally:
        del sys.modules["tuning.doctor.triton_kernel"]
    assert (status, "It takes a C compiler" in detail) == ("failed", True)


def test_a_model_that_has_overflowed_is_infinitely_far():
    reference = trials.Learnt(torch.ones(2, 3), torch.ones(2))
    assert replace(reference, losses=torch.tensor([1, torch.nan])).distance_from(reference) > 1e30


def contents(folder):
    """Every file's name, and every row of the databases."""
    found = {str(path.relative_to(folder)): None for path in folder.rglob("*")}
    for path in folder.rglob("*.db"):
        with contextlib.closing(sqlite3.connect(path)) as database:
            found[path.name] = list(database.iterdump())
    return found


@pytest.mark.parametrize("state", ["missing", "empty", "in use"])
def test_the_store_is_written_and_left_as_it_was(tmp_path, state):
    locations = Locations(tmp_path / "deep" / ".nnag")
    if state == "empty":
        locations.workspace.mkdir(parents=True)
        (locations.workspace / "sweeps.db").touch()
    elif state == "in use":
        with Store(locations) as store:
            store.create("mine", {}, {})
    before = contents(tmp_path)
    assert services.check_store(locations)[0] == "ok"
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    ("action", "message"),
    [("RAISE(ABORT, 'read-only')", "read-only"), ("RAISE(IGNORE)", "does not give back")],
)
def test_a_store_that_refuses_or_loses_a_write_fails(tmp_path, action, message):
    with Store(locations := Locations(tmp_path)) as store:
        trigger = f"CREATE TRIGGER no BEFORE INSERT ON nnag_files BEGIN SELECT {action}; END"
        store.database.transact(lambda connection: connection.exec_driver_sql(trigger))
    found = examining._start_check("store", locations, "here", 30)()
    assert (found.status, message in found.detail) == ("failed", True)


@pytest.mark.slow
def test_mlflow_is_written_and_left_as_it_was_also_if_it_loses_the_file(quick_workspace, tmp_path):
    before = contents(tmp_path)
    assert services.check_mlflow(quick_workspace)[0] == "ok"
    with (
        mock.patch.object(Tracking, "download", return_value=None),
        pytest.raises(SweepError, match="does not give back a file"),
    ):
        services.check_mlflow(quick_workspace)
    assert contents(tmp_path) == before


def test_a_service_that_never_answers_is_given_up(tmp_path, monkeypatch):
    released = threading.Event()
    monkeypatch.setitem(examining._CHECKS, "store", lambda _: released.wait())
    found = examining._start_check("store", Locations(tmp_path), "here", 0.05)()
    released.set()
    assert (found.status, "has not answered in 0.05 s" in found.detail) == ("failed", True)


@pytest.mark.slow
def test_with_everything_down_each_part_fails_by_itself_and_no_password_shows(tmp_path):
    away = f"127.0.0.1:{free_port()}"
    flags = ["--address", away, "--tracking-uri", f"http://me:secret@{away}"]
    flags += ["--storage", f"postgresql://me:secret@{away}/nnag"]
    answer = QuickShell(tmp_path).json("doctor", *flags, code=1)
    assert [(each["check"], each["status"]) for each in answer["checks"]] == [
        (check, "failed") for check in ("nodes", "store", "mlflow")
    ]
    assert (answer["result"], "secret" in json.dumps(answer)) == ("failed", False)
    assert not list(tmp_path.iterdir())


class JobsInProcess:
    """Stands in for a cluster's Jobs API, and runs the job here."""

    stopped = False

    def __init__(self, capsys, *, answers):
        self._capsys, self._answers = capsys, answers

    def start(self, action, name, locations, **options):
        request = JobRequest(JobAction(action), name, None, None, **options)
        with mock.patch.dict(os.environ, NNAG_JOB=request.to_json()):
            return self._answers and job.serve_request()

    def output(self, *_, **__):
        lines = self._capsys.readouterr().out.splitlines()
        return [json.loads(line.removeprefix(MARK)) for line in lines]

    def failure(self, _):
        return None

    def stop(self, _):
        self.stopped = True


def test_a_job_brings_back_the_heads_findings_and_what_the_cluster_lacks(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.setattr(examining, "Jobs", lambda _: JobsInProcess(capsys, answers=True))
    gpu = Finding("node", "kernel", Status.OK, "", "T4")
    monkeypatch.setattr(examining, "_on_ray", lambda *given: [gpu] * (given == ("auto", 7)))
    monkeypatch.setattr(survey, "versions", iter([VERSIONS, VERSIONS | {"Ray": "3"}]).__next__)
    findings = examining.diagnose(Locations(tmp_path, address="http://head:8265"), 7).findings
    assert findings[0] == gpu
    assert [(each.check, each.status) for each in findings[1:]] == [
        ("store", "failed"),
        ("mlflow", "failed"),
        ("versions", "warning"),
        ("mlflow", "skipped"),
    ]
    assert "start Ray with NNAG_STORAGE" in findings[1].detail


def test_a_job_that_does_not_end_is_stopped(tmp_path, monkeypatch, capsys):
    jobs = JobsInProcess(capsys, answers=False)
    monkeypatch.setattr(examining, "Jobs", lambda _: jobs)
    [found] = examining.diagnose(Locations(tmp_path, address="http://head:8265"), 1).findings
    assert (found.status, "has not finished the job" in found.detail) == ("failed", True)
    assert jobs.stopped
