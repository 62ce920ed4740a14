"""What the stack's scripts ask of Docker and of Ray, for which scripts stand in."""

import itertools
import os
import subprocess

import pytest

from tests.support import ROOT

pytestmark = pytest.mark.slow


@pytest.fixture
def run(tmp_path):
    stand_ins = {"docker": '[ "$1" = inspect ] || echo "$@"', "ray": 'echo "$@"'}
    for name, script in stand_ins.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / name).chmod(0o755)

    def run(*command, **variables):
        variables["PATH"] = f"{tmp_path}{os.pathsep}{os.environ['PATH']}"
        variables |= {"NNAG_SECRETS": tmp_path / "secrets", "NNAG_WORKSPACE": tmp_path / ".nnag"}
        return subprocess.run(command, cwd=ROOT, env=variables, capture_output=True, text=True)

    return run


@pytest.mark.parametrize(
    ("variables", "with_gpus", "workers", "warns"),
    [
        ([], False, 2, False),
        (["GPU=0"], False, 2, False),
        (["GPU=False", "WORKERS=3"], False, 3, False),
        (["GPU=1"], True, 1, False),
        (["GPU=1", "WORKERS=2"], True, 2, True),
    ],
)
def test_one_worker_gets_the_gpus_if_they_are_asked_for(run, variables, with_gpus, workers, warns):
    done = run("make", "up", *variables)
    [start] = (line for line in done.stdout.splitlines() if " up -d " in line)
    assert ("compose.gpu.yaml" in start, start.split()[-1]) == (with_gpus, f"worker={workers}")
    assert ("offers the same GPUs" in done.stderr) == warns


def test_a_number_of_gpus_is_refused(run):
    done = run("docker/stack.sh", "up", GPU="2")
    assert (done.returncode, done.stdout, "Set it to 1 for all" in done.stderr) == (2, "", True)


@pytest.mark.parametrize(("given", "asked"), [("3", "3"), ("", None)])
def test_a_worker_takes_every_cpu_unless_it_is_given_a_number(run, given, asked):
    words = run("sh", "docker/start.sh", "worker", WORKER_CPUS=given).stdout.split()
    options = dict(itertools.pairwise(words))
    assert (options["--address"], options.get("--num-cpus")) == ("head:6379", asked)
