import gc
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path
from unittest import mock

import pytest
from hypothesis import settings

from tests import pretrained
from tests.quick_set import is_heavy
from tuning.core.imports import RARE_COLLECTIONS

# The tests run side by side on few cores, and must not see the user's own cluster.
os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
os.environ.update(RAY_worker_niceness="0", HF_HOME=str(pretrained.HOME), HF_HUB_OFFLINE="1")
for name in (
    "NNAG_WORKSPACE",
    "NNAG_WRITERS",
    "NNAG_STORAGE",
    "MLFLOW_TRACKING_URI",
    "RAY_ADDRESS",
):
    os.environ.pop(name, None)

# A shell's background job ignores Ctrl-C, and so would the commands that the tests send it to.
signal.signal(signal.SIGINT, signal.default_int_handler)

# As in the `nnag` command: a collection among all the libraries' objects takes half a second.
gc.set_threshold(RARE_COLLECTIONS)

IS_QUICK = pytest.StashKey[bool]()
SERVER_FIXTURES = {"shared_ray", "services", "four_cpus_two_gpus", "page"}

settings.register_profile("seeded", derandomize=True, database=None, deadline=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def real_data():
    if "NNAG_TEST_DATA" not in os.environ:
        pytest.skip("NNAG_TEST_DATA does not name a folder of the public data sets")
    return Path(os.environ["NNAG_TEST_DATA"]).resolve()


@pytest.fixture(scope="session")
def empty_mlflow(tmp_path_factory):
    """MLflow's database with all its tables, which take seconds to make."""
    from tuning.core.locations import Locations
    from tuning.tracking.connection import Tracking

    workspace = tmp_path_factory.mktemp("template")
    Tracking(Locations(workspace), create=True)
    return workspace / "mlflow.db"


@pytest.fixture
def no_pictures(monkeypatch):
    monkeypatch.setattr("tuning.report.pictures.attaching.attach_pictures", lambda *_, **__: None)


@pytest.fixture
def quick_workspace(no_pictures, empty_mlflow, tmp_path):
    """A workspace in tmp_path/.nnag that has MLflow's tables. Its sweeps draw no pictures."""
    from tuning.core.locations import Locations

    locations = Locations(tmp_path / ".nnag")
    locations.workspace.mkdir(exist_ok=True)
    shutil.copy(empty_mlflow, locations.workspace)
    return locations


@pytest.fixture
def workers_in_process(monkeypatch, no_pictures):
    """Meanwhile the sweeps of this process run without Ray, and draw no pictures."""
    from tests.in_process import open_pools

    monkeypatch.setattr("tuning.running.session.open_pools", open_pools)


@pytest.fixture
def in_process(workers_in_process, quick_workspace):
    """A workspace for such sweeps."""
    return quick_workspace


@pytest.fixture(scope="session")
def empty_folder(tmp_path_factory):
    return tmp_path_factory.mktemp("empty")


@pytest.fixture(autouse=True)
def away_from_the_checkout(request, monkeypatch, empty_folder):
    """A sweep given as a mapping takes the code in the current folder for its user's.

    Ray's workers find the tests' modules by that folder, so tests with servers stay in it.
    """
    if not request.node.get_closest_marker("server"):
        monkeypatch.chdir(empty_folder)


@pytest.fixture(scope="module", autouse=True)
def users_modules_are_forgotten(tmp_path_factory):
    """Or one file's `layers.py` would answer for another's."""
    with mock.patch.object(sys, "path", list(sys.path)):
        yield
    temporary = str(tmp_path_factory.getbasetemp())
    for name, module in list(sys.modules.items()):
        if str(getattr(module, "__dict__", {}).get("__file__")).startswith(temporary):
            del sys.modules[name]


@pytest.fixture(scope="session", autouse=True)
def quick_tests_start_no_server(request):
    """It lasts the whole session, so that it also sees what a test's wider fixtures start."""
    start = subprocess.Popen.__init__

    def guarded(process, args, *others, **options):
        if request.config.stash[IS_QUICK] and is_heavy(args):
            pytest.fail(f"A quick test starts {args}. Mark it `server` or `slow`.")
        start(process, args, *others, **options)

    with mock.patch.object(subprocess.Popen, "__init__", guarded):
        yield


@pytest.hookimpl(tryfirst=True)  # before `-m` selects
def pytest_collection_modifyitems(items):
    for item in items:
        if SERVER_FIXTURES & set(item.fixturenames):
            item.add_marker("server")
    # A worker takes whole files. Those that compile the kernels come first, so that other processes
    # find them cached. Then those with servers, so that no long one is left for the end.
    with_servers = {item.path for item in items if item.get_closest_marker("server")}
    items.sort(key=lambda item: (item.path.parent.name != "convex", item.path not in with_servers))


def pytest_collection_finish():
    gc.freeze()  # the libraries are loaded now, and will never be garbage


@pytest.hookimpl(tryfirst=True)  # before its fixtures
def pytest_runtest_setup(item):
    item.config.stash[IS_QUICK] = not any(map(item.get_closest_marker, ("server", "slow")))
    if item.get_closest_marker("gpu"):
        import torch

        if not torch.cuda.is_available():
            pytest.skip("there is no CUDA GPU")
