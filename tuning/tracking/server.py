"""MLflow's dashboard on a workspace, on loopback."""

import contextlib
import functools
import os
import signal
import socket
import subprocess
import sys
import time

import psutil
import requests

from nnag.errors import InputError
from tuning.core.errors import SweepError
from tuning.core.locations import Locations

_HOST, _FIRST_PORT = "127.0.0.1", 5000


def serve_dashboard(locations: Locations, name: str | None, port: int | None) -> None:
    """Print a link for each sweep and, unless MLflow is a server already, serve until Ctrl-C."""
    if locations.mlflow_server:
        print(_links(locations, name, locations.mlflow_server), flush=True)
        return
    if not (locations.tracking_uri or (locations.workspace / "mlflow.db").exists()):
        raise locations.no_results()
    print("Starting the dashboard, which takes a few seconds. Ctrl-C ends it.", file=sys.stderr)
    port = _free_port(port)
    find_links = functools.cache(lambda: _links(locations, name, f"http://{_HOST}:{port}"))
    if locations.tracking_uri:
        find_links()  # first, since it may have to make the tables, which the server would too
    # With -P, a `tuning` of the user's in this folder is not taken for nnag's.
    command = [sys.executable, "-P", "-m", "tuning.tracking.web_server"]
    command += ["--host", _HOST, "--port", str(port)]
    command += ["--workers", "1", "--backend-store-uri", locations.mlflow_uri]
    command += ["--artifacts-destination", str(locations.artifacts)]
    quiet = {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false", "MLFLOW_MODEL_CATALOG_URI": ""}
    log = locations.workspace / "dashboard.log"
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with log.open("ab") as output:  # it may tell why the last one ended, or be in use
        process = psutil.Popen(
            command, env=os.environ | quiet, stdout=output, stderr=subprocess.STDOUT
        )
    try:
        links = find_links()  # while the server loads
        while process.poll() is None and not _answers(port):
            time.sleep(0.1)
        if process.poll() is None:
            print(links, flush=True)
        process.wait()
        raise SweepError(f"The dashboard ended by itself. The end of {log} says why.")
    except KeyboardInterrupt:
        pass
    finally:
        family: list[psutil.Process] = [process]
        with contextlib.suppress(psutil.Error):
            family += process.children(recursive=True)
        for each in family:
            with contextlib.suppress(psutil.Error):
                each.kill()
        process.wait()


def _links(locations: Locations, name: str | None, server: str) -> str:
    from tuning.tracking.connection import Tracking
    from tuning.tracking.dashboard import dashboard_link
    from tuning.tracking.experiment import Experiment

    tracking = Tracking(locations)
    experiments = [Experiment.find(tracking, name)] if name else Experiment.all(tracking)
    links = [f"{each.name}: {dashboard_link(server, each.id)}" for each in experiments]
    return "\n".join(links or [server])


def _free_port(wanted: int | None) -> int:
    candidates = [wanted] if wanted else range(_FIRST_PORT, _FIRST_PORT + 100)
    for port in candidates:
        with contextlib.suppress(OSError), socket.create_server((_HOST, port)):
            return port
    raise InputError(f"The port {wanted or _FIRST_PORT} is in use. Choose another with --port.")


def _answers(port: int) -> bool:
    with requests.Session() as session, contextlib.suppress(requests.RequestException):
        session.trust_env = False  # a proxy has no part in this
        return session.get(f"http://{_HOST}:{port}/health", timeout=2).ok
    return False
