"""Submission to a cluster whose head and worker share no files with the user, or each other."""

import hashlib
import json
import random
from pathlib import Path

import numpy as np
import pytest

from tests.proxy import Answer, proxy
from tests.services import by_host_name, stores
from tests.support import QuickShell, Shell, assert_whole, need_mounts

FACTORY = """
import hashlib, torch, nnag
from layers import linear

def build(folder=None):
    def model():  # on the worker
        from zoo.sizes import WIDTH
        if folder:
            found = hashlib.sha256((folder / "blob").read_bytes()).hexdigest()
            assert found == (folder / "sum").read_text()
        return linear(WIDTH)
    return nnag.Problem(model, torch.nn.MSELoss(), (torch.ones(20, 3), torch.ones(20, 1)))
"""
LAYERS = "import torch\ndef linear(width):\n    return torch.nn.Linear(width, 1)"
NETWORK = {
    "task": {"kind": "torch", "factory": "net:build", "data": "data"},
    "budget": {"epochs": 1},
    "methods": {"sgd": {"lr": 0.125 / 3}},
}
OPTIMIZER = """
import torch

class Descent(torch.optim.SGD):
    def __init__(self, params):
        from zoo.sizes import WIDTH  # on the worker
        super().__init__(params, lr=0.125 / WIDTH)
"""
RULE = "from zoo.sizes import WIDTH\ndef descent(k, L):\n    return 0, 0.01 * WIDTH, 0"
ROWS = "a,b,y\n" + "".join(f"{n % 7},{n % 5},{n % 3 % 2}\n" for n in range(60))


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    return tmp_path_factory.mktemp("home")


@pytest.fixture(scope="module")
def services(home):
    need_mounts()
    with stores() as services:
        services.start_head(hidden=[home])
        services.start_node(
            "apart", hidden=[home, services.folder / "ray/session_latest/runtime_resources"]
        )
        yield services


@pytest.fixture(scope="module")
def nnag(services, home):
    shell = QuickShell(home, RAY_AUTH_TOKEN=services.token, RAY_ADDRESS=services.address)
    shell.submit = lambda name, sweep, *flags, **options: shell(
        "submit", shell.write(f"{name}.yaml", sweep), "--follow", "--json", *flags, **options
    )
    for folder in ("zoo", "data"):
        (home / folder).mkdir()
    files = {"net.py": FACTORY, "layers.py": LAYERS, "zoo/sizes.py": "WIDTH = 3"}
    files |= {"steps.py": OPTIMIZER, "rules.py": RULE}
    for name, text in files.items():
        shell.write(name, text)
    return shell


def on(path):
    task = {"kind": "logistic", "data": str(path), "l2": 0.1}
    return {"task": task, "budget": {"passes": 2}, "methods": {"sgd": {"lr": 0.03}}}


def write_data(home, size):
    content = random.Random(size).randbytes(size)
    (home / "data/blob").write_bytes(content)
    (home / "data/sum").write_text(hashlib.sha256(content).hexdigest())
    return size + 64


def test_data_over_rays_limit_the_modules_and_an_own_optimizer_reach_a_worker_and_are_sent_once(
    services, nnag, home
):
    size = write_data(home, 110 * 2**20)
    first = nnag.submit("first", NETWORK)
    second = nnag.submit("second", NETWORK | {"methods": {"own": {"optimizer": "steps:Descent"}}})
    assert [json.loads(each.stdout)["sent_bytes"] for each in (first, second)] == [size, 0]
    assert ("Uploaded 100%" in first.stderr, "no data is sent" in second.stderr) == (True, True)
    [built_in], [own] = (assert_whole(services.locations, name, 1) for name in ("first", "second"))
    assert own.data.metrics["objective"] == pytest.approx(built_in.data.metrics["objective"])
    assert len(list(services.folder.glob("ray/session_latest/**/blob"))) == 1  # on the head
    assert [each["name"] for each in nnag.json("list", "--workspace", "new")] == ["first", "second"]


def test_without_mlflows_help_data_goes_with_the_job_if_it_fits(services, nnag, home):
    def no_uploads(seen):
        return Answer(403) if seen.method == "PUT" else None

    with proxy(no_uploads, services.mlflow) as server:
        write_data(home, 101 * 2**20)
        said = nnag.submit("too-large", NETWORK, "--tracking-uri", server.url, code=1).stderr
        assert ("over the 100 MiB" in said, "task.data=cluster:/PATH" in said) == (True, True)
        features = np.random.default_rng(0).normal(size=(12_000, 100))  # 9 MiB
        np.savez(home / "table.npz", X=features, y=features[:, 0] > 0)
        said = nnag.submit("fits", on("table.npz"), "--tracking-uri", server.url).stderr
    assert "So table.npz is sent with the job" in said
    assert assert_whole(services.locations, "fits", 1)[0].data.tags["state"] == "complete"


def test_a_path_on_the_cluster_names_the_data_for_an_own_rule(services, nnag, home):
    heads = Path(f"/proc/{services.processes['head'].pid}/root{home}")
    (heads / "theirs.csv").write_text(ROWS)
    methods = {"own": {"rule": "rules:descent"}, "sgd": {"lr": 0.03}}
    done = nnag.submit("theirs", on(home / "theirs.csv") | {"methods": methods})
    assert "it is taken as a path on the cluster" in done.stderr
    assert json.loads(done.stdout)["sent_bytes"] == 0
    one, other = (run.data.metrics for run in assert_whole(services.locations, "theirs", 2))
    assert one["objective"] == pytest.approx(other["objective"], rel=1e-8)
    nnag.write("mine.csv", ROWS)
    assert (
        "on the cluster's head" in nnag.submit("x", on(f"cluster:{home}/mine.csv"), code=2).stderr
    )
    assert "must be absolute" in nnag.submit("x", on("cluster:mine.csv"), code=2).stderr
    assert "There is no data file" in nnag.submit("x", on("mistyped.csv"), code=2).stderr


def test_a_driver_on_the_cluster_brings_its_own_version_of_the_modules(services, home, nnag):
    sweep = NETWORK | {"task": {"kind": "torch", "factory": "net:build"}}
    workers = Path(f"/proc/{services.processes['apart'].pid}/root{home}")
    (workers / "layers.py").write_text("raise RuntimeError('an old checkout')")
    driver = Shell(home, **services.environment)
    locations = "--storage", services.storage, "--tracking-uri", services.mlflow
    driver(
        "run",
        nnag.write("driven.yaml", sweep),
        "--address",
        f"127.0.0.1:{services.ports['gcs']}",
        *locations,
    )
    assert assert_whole(services.locations, "driven", 1)[0].data.tags["state"] == "complete"


def test_an_mlflow_that_refuses_its_host_name_is_named_before_anything_is_sent(services, nnag):
    nnag.write("few.csv", ROWS)
    with by_host_name(services.mlflow) as url:
        refusals = [
            nnag.submit("refused", on("few.csv"), "--tracking-uri", url, code=1),
            nnag("export", "first", "--tracking-uri", url, code=1),
        ]
    for done in refusals:
        assert "does not accept that host name" in done.stderr
        assert f"--allowed-hosts {url.removeprefix('http://')}" in done.stderr
    assert "There is no sweep named 'refused'" in nnag("status", "refused", code=2).stderr


SCRIPT = """
import argparse, json, pathlib
from zoo.sizes import WIDTH
parser = argparse.ArgumentParser()
parser.add_argument("--size", type=int)
offset = json.loads((pathlib.Path(__file__).parent / "offset.json").read_text())
rows = len(open("rows/all.csv").readlines())
print(json.dumps({"loss": parser.parse_args().size * WIDTH + offset + rows}))
"""


def test_a_script_runs_with_its_files_and_its_data(services, nnag, home):
    (home / "rows").mkdir()
    files = {"fit.py": SCRIPT, "offset.json": "0.5", "rows/all.csv": ROWS}
    for name, text in (files | {"fit.sh": '#!/bin/sh\npython fit.py "$@"'}).items():
        nnag.write(name, text)
    (home / "fit.sh").chmod(0o755)
    task = {"kind": "command", "run": ["./fit.sh", "--size={size}"], "objective": "loss"}
    sweep = {"task": task | {"data": "rows"}, "methods": {"fit": {"size": [1, 2]}}}
    nnag.submit("script", sweep)
    runs = assert_whole(services.locations, "script", 2)
    assert sorted(run.data.metrics["objective"] for run in runs) == [64.5, 67.5]
    nnag.write("offset.json", "1")
    assert "offset.json has changed" in nnag.submit("script", sweep, code=2).stderr
