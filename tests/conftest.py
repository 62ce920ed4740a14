import os
import shutil
import signal
from pathlib import Path

import pytest
from hypothesis import settings

# The tests run side by side on few cores, and must not see the user's own cluster.
os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
os.environ.update(RAY_worker_niceness="0")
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

SERVER_FIXTURES = {"shared_ray", "services", "workspace", "page"}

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
def in_process(empty_mlflow, tmp_path, monkeypatch):
    """A workspace in tmp_path/.nnag. Meanwhile sweeps run without Ray, and draw no pictures."""
    from tests.in_process import open_pool
    from tuning.core.locations import Locations

    monkeypatch.setattr("tuning.running.session.open_pool", open_pool)
    monkeypatch.setattr("tuning.report.pictures.attaching.attach_pictures", lambda *_, **__: None)
    locations = Locations(tmp_path / ".nnag")
    locations.workspace.mkdir(exist_ok=True)
    shutil.copy(empty_mlflow, locations.workspace)
    return locations


@pytest.hookimpl(tryfirst=True)  # before `-m` selects
def pytest_collection_modifyitems(items):
    for item in items:
        if SERVER_FIXTURES & set(item.fixturenames):
            item.add_marker("server")


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu"):
        import torch

        if not torch.cuda.is_available():
            pytest.skip("there is no CUDA GPU")
