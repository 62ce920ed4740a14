"""The compose stack on a real Docker engine. `make test-compose` runs it; `make test` does not."""

import os
import subprocess
from pathlib import Path

import numpy as np
import pytest
import requests
import yaml

from tests.support import ROOT, Shell, free_port, slow_sweep, wait_for

pytestmark = [pytest.mark.server, pytest.mark.timeout(3600)]  # the first build installs PyTorch


@pytest.fixture
def stack(tmp_path):
    environment = {
        "COMPOSE_PROJECT_NAME": "nnag-test",
        "NNAG_SECRETS": str(tmp_path / "secrets"),
        "NNAG_WORKSPACE": str(tmp_path / ".nnag"),
        "MLFLOW_PORT": str(free_port()),
        "RAY_PORT": str(free_port()),
        "WORKER_CPUS": "1",
    }

    def run(*command, folder=ROOT):
        done = subprocess.run(
            command, cwd=folder, env=os.environ | environment, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stdout[-5000:] + done.stderr[-5000:]
        return done.stdout + done.stderr

    run.environment = environment
    yield run
    run("docker/stack.sh", "down", "--volumes")


def in_image(stack, function, *options):
    """Run one of `in_image.py`'s functions as the image's own user."""
    script = f"{Path(__file__).with_name('in_image.py')}:/in_image.py:ro"
    command = ["docker", "run", "--rm", "--volume", script, "--entrypoint", "python", *options]
    assert "Done as user 1000." in stack(*command, "nnag:local", "/in_image.py", function)


def test_the_image_compiles_a_model(stack):
    stack("docker/stack.sh", "build")
    in_image(stack, "compile_a_model", "--env", "TORCHINDUCTOR_CACHE_DIR=/home/nnag/compiled")


@pytest.mark.skipif(bool(os.environ.get("TORCH_INDEX_URL")), reason="that torch may lack Triton")
def test_triton_finds_a_driver_where_gke_mounts_it(stack, tmp_path):
    stack("docker/stack.sh", "build")
    (folder := tmp_path / "driver").mkdir()
    folder.chmod(0o777)
    for function in ("make_a_driver", "link_triton_to_the_driver"):
        in_image(stack, function, "--volume", f"{folder}:/usr/local/nvidia/lib64")


@pytest.mark.parametrize(("gpu", "cpus"), [("0", "2"), ("1", "")])
def test_the_worker_with_the_gpus_has_no_limit_on_its_cpus(stack, gpu, cpus):
    printed = stack("env", "-u", "WORKER_CPUS", f"GPU={gpu}", "docker/stack.sh", "config")
    worker = yaml.safe_load(printed)["services"]["worker"]
    assert (worker["environment"]["WORKER_CPUS"], "deploy" in worker) == (cpus, gpu == "1")


def verified_trials(nnag, name):
    rows = nnag.json("verify", name)
    assert {row["repaired_verdict"] for row in rows} <= {
        "holds",
        "not-applicable",
        "k0-not-reached",
        "outside-hypotheses",
    }
    assert all(row["verdict"] for row in nnag.json("export", name))
    return [row["trial"] for row in rows]


def test_the_stack(stack, tmp_path):
    nnag, script = Shell(tmp_path), ROOT / "docker/stack.sh"
    printed = stack("make", "up", "WORKERS=2")
    ray, mlflow = (
        f"http://127.0.0.1:{stack.environment[name]}" for name in ("RAY_PORT", "MLFLOW_PORT")
    )
    assert all(link in printed for link in (ray, mlflow))
    assert requests.get(f"{ray}/api/jobs/", timeout=10).status_code == 401
    containers = stack(
        "docker",
        "ps",
        "--filter",
        "label=com.docker.compose.project=nnag-test",
        "--format",
        "{{.Names}} {{.Ports}}",
    ).splitlines()
    published = [port for line in containers for port in line.split() if "->" in port]
    assert [port.split(":")[0] for port in published] == ["127.0.0.1"] * 2
    workers = [line.split()[0] for line in containers if "worker" in line]
    assert len(workers) == 2
    assert stack("docker", "exec", workers[0], "id", "-u").strip() == "1000"

    def complete(name):
        return nnag.json("status", name)["trials"].get("complete", 0)

    nnag("submit", nnag.write("faults.yaml", slow_sweep("faults", 60, iterations=3000)))
    wait_for(lambda: complete("faults") >= 4, 300)
    stack("docker", "kill", workers[0])
    wait_for(lambda: "A worker was lost" in nnag("logs", "faults").stdout, 300)
    logs = stack(script, "logs")
    assert "faults, nnag #0: Theorem 5.1" in logs  # from the watching verifier
    for secret in (tmp_path / "secrets").iterdir():
        assert secret.read_text() not in printed + logs
    before = nnag.json("export", "faults")
    assert len(before) < 60

    stack("make", "down")
    stack("make", "up", "WORKERS=2")
    nnag("submit", "faults.yaml", "--follow")
    assert verified_trials(nnag, "faults") == list(range(60))
    after = nnag.json("export", "faults")
    assert all(row in after for row in before if row["state"] == "complete")

    # With nothing but Docker.
    assert mlflow in stack(script, "nnag", "submit", "quickstart", folder=tmp_path)
    wait_for(lambda: nnag.json("status", "quickstart")["state"] == "finished", 600)
    assert verified_trials(nnag, "quickstart") == list(range(120))


def cifar10(folder):
    """The real images if NNAG_TEST_CIFAR10 names them, and otherwise as many random ones."""
    if path := os.environ.get("NNAG_TEST_CIFAR10"):
        return Path(path).resolve()
    rng, arrays = np.random.default_rng(0), {}
    for split, count in (("train", 50_000), ("test", 10_000)):
        arrays[f"x_{split}"] = rng.integers(256, size=(count, 32, 32, 3), dtype=np.uint8)
        arrays[f"y_{split}"] = rng.integers(10, size=count)
    np.savez(folder / "random.npz", **arrays)
    return folder / "random.npz"


def test_cifar10_at_its_full_size(stack, tmp_path):
    nnag, small = Shell(tmp_path), ["--set", "trials=1", "--set", "confirm=0"]
    stack("make", "up", "WORKERS=2")
    assert nnag.json("data", "cifar10", "--from", cifar10(tmp_path))["train"] == 50_000
    first = nnag.json("submit", "cifar10", "--follow", "--set", "budget.passes=3", *small)
    print(*first["comparison"]["ranking"], nnag("logs", "cifar10").stdout, sep="\n")
    assert (first["state"], first["sent_bytes"] > 180e6) == ("finished", True)
    rows = nnag.json("export", "cifar10")
    assert (
        len({row["method"] for row in rows if row["verdict"] != "unverifiable"}) == len(rows) == 7
    )
    assert "object store" not in stack("docker/stack.sh", "logs", "head", "worker").lower()
    again = ["--set", "name=again", "--set", "methods=[sgd]", "--set", "budget.iterations=5"]
    assert nnag.json("submit", "cifar10", "--follow", *again, *small)["sent_bytes"] == 0
