"""A real PostgreSQL, MLflow server and Ray cluster of several nodes, all on loopback."""

import contextlib
import os
import secrets
import shlex
import shutil
import socket
import subprocess
import tempfile
from pathlib import Path
from unittest import mock

import psutil
import requests

from tests.support import BIN, free_port, kill_tree, need, wait_for
from tuning import run_sweep
from tuning.core.locations import Locations
from tuning.running import runtime
from tuning.running.gpus import LOGICAL_GPUS


def answers(url, **headers):
    with contextlib.suppress(requests.RequestException):
        return requests.get(url, headers=headers, timeout=5).ok


@contextlib.contextmanager
def by_host_name(url):
    """The same address on loopback, under a name that only this process knows."""
    look_up = socket.getaddrinfo

    def with_our_name(host, *arguments, **options):
        return look_up("127.0.0.1" if host == "mlflow.test" else host, *arguments, **options)

    with (
        mock.patch.object(socket, "getaddrinfo", with_our_name),
        mock.patch.dict(os.environ, no_proxy="*"),
    ):
        yield url.replace("127.0.0.1", "mlflow.test")


@contextlib.contextmanager
def stores():
    """PostgreSQL and MLflow, with no Ray yet."""
    services = Services()
    try:
        services.start_postgres()
        services.start_mlflow()
        services.wait_for_mlflow()
        yield services
    finally:
        services.remove()


class Services:
    def __init__(self):
        installed = sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"))
        self.postgres_bin = Path(need("initdb", installed[-1] if installed else None)).parent
        self.folder = Path(
            tempfile.mkdtemp(prefix="nnag", dir="/tmp")
        )  # Ray's sockets need it short
        self.folder.chmod(0o755)
        (self.folder / "ray_bootstrap_config.yaml").write_text("{}")
        self.ports = {name: free_port() for name in ("postgres", "mlflow", "gcs", "jobs")}
        # This process may join the cluster, and Ray keeps the first token that a process uses.
        self.token = runtime._TOKEN
        self.password = secrets.token_hex(16)
        self.storage = (
            f"postgresql://nnag:{self.password}@127.0.0.1:{self.ports['postgres']}/postgres"
        )
        self.mlflow, self.address = (
            f"http://127.0.0.1:{self.ports[name]}" for name in ("mlflow", "jobs")
        )
        self.locations = Locations(self.folder / "unused", self.storage, self.mlflow)
        self.environment = os.environ | {
            "HOME": str(self.folder),
            "PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}",
            "RAY_AUTH_MODE": "token",
            "RAY_AUTH_TOKEN": self.token,
            "RAY_USAGE_STATS_ENABLED": "0",
            "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
            "MLFLOW_DISABLE_TELEMETRY": "true",
            "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
            "MLFLOW_MODEL_CATALOG_URI": "",
        }
        self.processes = {}

    def up(self, nodes=("first", "second")):
        self.start_postgres()
        self.start_mlflow()
        self.start_head()
        for name in nodes:  # in turn: nodes that start together on one machine can time out
            self.start_node(name)
        self.wait_for_mlflow()

    def down(self):
        for name in list(self.processes):
            self.kill(name)
        self.postgres("stop", check=False)

    def remove(self):
        self.down()
        shutil.rmtree(self.folder, ignore_errors=True)

    def kill(self, name):
        kill_tree(self.processes.pop(name))

    def drain(self, name):
        """End a node so that Ray knows at once. It notices a killed one only after a while."""
        [raylet] = (
            each
            for each in psutil.Process(self.processes[name].pid).children()
            if each.name() == "raylet"
        )
        raylet.terminate()
        wait_for(lambda: not raylet.is_running() or raylet.status() == psutil.STATUS_ZOMBIE)
        self.kill(name)

    def postgres(self, action, check=True):
        data = self.folder / "postgres"
        options = (
            f"-p {self.ports['postgres']} -c listen_addresses=127.0.0.1 -c fsync=off -k {data}"
        )
        self._as_database_user(
            "pg_ctl", action, "-w", "-D", data, "-l", data / "log", "-o", options, check=check
        )

    def start_postgres(self):
        data = self.folder / "postgres"
        if not data.exists():
            data.mkdir()
            if os.geteuid() == 0:
                shutil.chown(data, "nobody")
            (self.folder / "password").write_text(self.password)
            self._as_database_user(
                "initdb",
                data,
                "--no-sync",
                "-U",
                "nnag",
                "-E",
                "UTF8",
                "-A",
                "scram-sha-256",
                "--pwfile",
                self.folder / "password",
            )
        self.postgres("start")

    def start_mlflow(self):
        backend = self.storage.replace("postgresql", "postgresql+psycopg")
        options = ["--host", "127.0.0.1", "--port", self.ports["mlflow"], "--workers", 1]
        self._start(
            "mlflow",
            "mlflow",
            "server",
            *options,
            "--backend-store-uri",
            backend,
            "--artifacts-destination",
            self.folder / "artifacts",
        )

    def wait_for_mlflow(self):
        wait_for(lambda: answers(f"{self.mlflow}/health"))

    def run_from_here(self, content, workspace):
        """Drive a sweep on the cluster from this process, which has the libraries loaded."""
        with runtime.environment({"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": self.token}):
            return run_sweep(content, workspace=workspace, address=f"127.0.0.1:{self.ports['gcs']}")

    def start_head(self, *options, hidden=(), jobs=True, **environment):
        ports = [
            "--port",
            self.ports["gcs"],
            "--dashboard-port",
            self.ports["jobs"],
            "--ray-client-server-port",
            free_port(),
        ]
        stores = {"NNAG_STORAGE": self.storage, "MLFLOW_TRACKING_URI": self.mlflow}
        options = "--head", "--num-cpus", 0, "--temp-dir", self.folder / "ray", *ports, *options
        dashboard = "--include-dashboard", jobs  # which serves the Jobs API
        self._start_ray("head", *options, *dashboard, hidden=hidden, **stores, **environment)
        if jobs:
            version = f"{self.address}/api/version"
            wait_for(lambda: answers(version, Authorization=f"Bearer {self.token}"))

    def start_node(self, name, cpus=1, gpus=0, hidden=(), logical=True):
        """To this node, the folders in `hidden` are empty and its own."""
        # Ray swaps 127.0.0.1 for an address that others can reach, but leaves this one alone.
        options = ["--address", f"127.0.0.1:{self.ports['gcs']}", "--node-ip-address", "127.0.0.2"]
        resources = ["--num-cpus", cpus, "--num-gpus", gpus]
        environment = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "1", LOGICAL_GPUS: str(int(logical))}
        self._start_ray(name, *options, *resources, hidden=hidden, **environment)

    def _start_ray(self, name, *options, **environment):
        any_ports = [
            "--min-worker-port",
            0,
            "--max-worker-port",
            0,
            "--dashboard-agent-listen-port",
            0,
        ]
        command = ["ray", "start", "--block", "--object-store-memory", 200_000_000]
        command += ["--include-log-monitor", False]  # it polls all the time, and nnag reads none
        log = self.folder / f"{name}.log"
        for _ in range(2):  # on a busy machine, Ray may give up waiting for its own agent
            self._start(name, *command, *any_ports, *options, **environment)
            wait_for(
                lambda: (
                    self.processes[name].poll() is not None or "will now block" in log.read_text()
                )
            )
            if "timed out during startup" not in log.read_text():
                break
            print(log.read_text())  # which the next attempt overwrites
        assert self.processes[name].poll() is None, log.read_text()

    def _start(self, name, program, *arguments, hidden=(), **environment):
        mounts = "".join(f"mount -t tmpfs none {shlex.quote(str(each))} && " for each in hidden)
        apart = ["unshare", "--mount", "sh", "-c", f'{mounts}exec "$0" "$@"'] if hidden else []
        with (self.folder / f"{name}.log").open("w") as log:
            self.processes[name] = subprocess.Popen(
                [*apart, BIN / program, *map(str, arguments)],
                env=self.environment | environment | {"PYTHONUNBUFFERED": "1"},
                cwd=self.folder,
                stdout=log,
                stderr=log,
            )

    def _as_database_user(self, program, *arguments, check=True):
        user = "nobody" if os.geteuid() == 0 else None  # PostgreSQL refuses to run as root
        subprocess.run(
            [self.postgres_bin / program, *arguments],
            user=user,
            cwd="/",
            check=check,
            stdout=subprocess.DEVNULL,
        )
