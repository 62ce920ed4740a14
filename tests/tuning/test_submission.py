"""Submission to a cluster whose head and worker share no files with the user, or each other."""

import hashlib
import json
import random
from pathlib import Path

import pytest

from tests.proxy import Answer, proxy
from tests.services import stores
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
    "methods": {"sgd": {"lr": 0.01}},
}
OWN_METHODS = """
import torch
from zoo.sizes import WIDTH

def descent(k, L):
    return 0, 0.01 * WIDTH, 0

class Descent(torch.optim.SGD):
    def __init__(self, params):
        from zoo.sizes import WIDTH  # on the worker
        super().__init__(params, lr=0.01 * WIDTH)
"""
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
    for name, text in files.items():
        shell.write(name, text)
    return shell


def write_data(home, size):
    content = random.Random(size).randbytes(size)
    (home / "data/blob").write_bytes(content)
    (home / "data/sum").write_text(hashlib.sha256(content).hexdigest())
    return size + 64


def test_data_over_rays_limit_and_the_modules_reach_a_worker_and_are_sent_once(
    services, nnag, home
):
    size = write_data(home, 110 * 2**20)
    first, second = (nnag.submit(name, NETWORK) for name in ("first", "second"))
    assert [json.loads(each.stdout)["sent_bytes"] for each in (first, second)] == [size, 0]
    assert ("Uploaded 100%" in first.stderr, "no data is sent" in second.stderr) == (True, True)
    for name in ("first", "second"):
        assert assert_whole(services.locations, name, 1)[0].data.tags["state"] == "complete"
    assert len(list(services.folder.glob("ray/session_latest/**/blob"))) == 1  # on the head
    assert [each["name"] for each in nnag.json("list", "--workspace", "new")] == ["first", "second"]


def test_without_mlflows_help_data_goes_with_the_job_if_it_fits(services, nnag, home):
    def no_uploads(seen):
        return Answer(403) if seen.method == "PUT" else None

    with proxy(no_uploads, services.mlflow) as server:
        write_data(home, 101 * 2**20)
        said = nnag.submit("too-large", NETWORK, "--tracking-uri", server.url, code=1).stderr
        assert ("over the 100 MiB" in said, "task.data=cluster:/PATH" in said) == (True, True)
        write_data(home, 9 * 2**20)
        said = nnag.submit("fits", NETWORK, "--tracking-uri", server.url).stderr
    assert "So data is sent with the job" in said
    assert assert_whole(services.locations, "fits", 1)[0].data.tags["state"] == "complete"


def test_data_on_the_cluster_is_named_by_its_path_there(services, nnag, home):
    def on(path):
        task = {"kind": "logistic", "data": str(path)}
        return {"task": task, "budget": {"passes": 2}, "methods": {"sgd": {"lr": 0.1}}}

    heads = Path(f"/proc/{services.processes['head'].pid}/root{home}")
    (heads / "theirs.csv").write_text(ROWS)
    done = nnag.submit("theirs", on(home / "theirs.csv"))
    assert "it is taken as a path on the cluster" in done.stderr
    assert (
        json.loads(done.stdout)["sent_bytes"],
        len(assert_whole(services.locations, "theirs", 1)),
    ) == (0, 1)
    nnag.write("mine.csv", ROWS)
    assert (
        "on the cluster's head" in nnag.submit("x", on(f"cluster:{home}/mine.csv"), code=2).stderr
    )
    assert "must be absolute" in nnag.submit("x", on("cluster:mine.csv"), code=2).stderr
    assert "There is no data file" in nnag.submit("x", on("mistyped.csv"), code=2).stderr


def test_an_own_optimizer_and_rule_reach_a_worker_with_what_they_import(services, nnag):
    nnag.write("steps.py", OWN_METHODS)
    methods = {"a": {"rule": "steps:descent"}, "b": {"optimizer": "steps:Descent"}}
    sweep = {"task": "logistic", "budget": {"iterations": 50}, "methods": methods}
    first, second = json.loads(nnag.submit("own", sweep).stdout)["comparison"]["ranking"]
    assert first["objective"] == pytest.approx(second["objective"], rel=1e-8)
    assert_whole(services.locations, "own", 2)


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
