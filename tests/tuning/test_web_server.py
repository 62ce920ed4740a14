"""An MLflow server as the manual starts it: under a host name, and with MLflow's own login."""

import os
import re
import shlex
import subprocess
import sys
from importlib.util import find_spec

import pytest
import requests

from tests.services import answers, by_host_name
from tests.support import ROOT, assert_whole, free_port, kill_tree, plain_sweep, wait_for
from tuning import SweepError, run_sweep
from tuning.core.locations import Locations

pytestmark = pytest.mark.server
needs_login = pytest.mark.skipif(not find_spec("flask_wtf"), reason="it needs mlflow[auth]")
LOGIN = "admin", "a long password"
# What MLflow means to be public: its health, the dashboard's code, and which features it has.
PUBLIC = r"/health|/static.*|/(ajax-)?api/3\.0/mlflow/server-info"


@pytest.fixture(scope="module")
def server(tmp_path_factory, empty_mlflow):
    """The manual's command, with the login where that is installed."""
    folder, port = tmp_path_factory.mktemp("server"), free_port()
    (folder / "mlflow.db").write_bytes(empty_mlflow.read_bytes())
    manual = (ROOT / "docs/cluster.md").read_text().replace("\\\n", "")
    [line] = re.findall(r"^python -m tuning\.tracking\.web_server .*", manual, re.MULTILINE)
    words = shlex.split(line.replace("HOST:5000", f"mlflow.test:{port}"))[1:]
    # Of an option that is given twice, the last holds.
    words += ["--host", "127.0.0.1", "--port", str(port), "--workers", "1"]
    words += ["--backend-store-uri", "sqlite:///mlflow.db", "--artifacts-destination", "files"]
    words += ["--app-name", "basic-auth"] if find_spec("flask_wtf") else []
    environment = {
        "MLFLOW_FLASK_SERVER_SECRET_KEY": "a key",
        "MLFLOW_AUTH_ADMIN_PASSWORD": LOGIN[1],
        "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
        "MLFLOW_MODEL_CATALOG_URI": "",
    }
    process = subprocess.Popen([sys.executable, *words], cwd=folder, env=os.environ | environment)
    try:
        with by_host_name(f"http://127.0.0.1:{port}") as url:
            wait_for(lambda: process.poll() is not None or answers(f"{url}/health"))
            assert process.poll() is None
            yield url
    finally:
        kill_tree(process)


def test_a_sweep_and_a_browser_reach_it_by_its_host_name(server, in_process, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_USERNAME", LOGIN[0])
    monkeypatch.setenv("MLFLOW_TRACKING_PASSWORD", LOGIN[1])
    run_sweep(plain_sweep("named", 1, 5), workspace=in_process.workspace, tracking_uri=server)
    assert_whole(Locations(in_process.workspace, tracking_uri=server), "named", 1)
    assert "const knowsViews" in requests.get(server, auth=LOGIN, timeout=30).text
    search = f"{server}/ajax-api/2.0/mlflow/experiments/search"
    as_a_browser = {"auth": LOGIN, "headers": {"Origin": server}, "timeout": 30}
    assert "named" in requests.post(search, json={"max_results": 9}, **as_a_browser).text


@needs_login
def test_a_sweep_without_the_login_is_told_what_to_set(server, in_process):
    with pytest.raises(SweepError, match="Set MLFLOW_TRACKING_USERNAME"):
        run_sweep(plain_sweep("nobody", 1), workspace=in_process.workspace, tracking_uri=server)


def routes():
    """Each method and path that MLflow serves, by Flask or by FastAPI."""
    from mlflow.server import app, fastapi_app

    found = {(method, rule.rule) for rule in app.url_map.iter_rules() for method in rule.methods}
    for path, methods in fastapi_app.app.openapi()["paths"].items():
        found |= {(method.upper(), path) for method in methods}
    return sorted(
        (method, re.sub(r"<.*?>|\{.*?\}", "1", path))
        for method, path in found
        if method not in ("HEAD", "OPTIONS")
    )


@needs_login
@pytest.mark.filterwarnings("ignore:Duplicate Operation ID", "ignore:starlette.middleware.wsgi")
def test_the_login_guards_every_route_that_is_not_public(server):
    guarded = [(method, path) for method, path in routes() if not re.fullmatch(PUBLIC, path)]
    assert {("GET", "/"), ("PUT", "/api/2.0/mlflow-artifacts/artifacts/1")} < set(guarded)
    with requests.Session() as session:
        statuses = {
            each: session.request(each[0], server + each[1]).status_code for each in guarded
        }
        assert {each: status for each, status in statuses.items() if status != 401} == {}
        assert session.get(server, auth=(LOGIN[0], "mistyped")).status_code == 401
