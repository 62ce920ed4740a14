import os
import signal
from pathlib import Path

import pytest
from hypothesis import settings

# The tests run side by side on few cores, and must not see the user's own cluster.
os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
os.environ.update(RAY_worker_niceness="0")
for name in ("NNAG_WORKSPACE", "NNAG_STORAGE", "MLFLOW_TRACKING_URI", "RAY_ADDRESS"):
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
