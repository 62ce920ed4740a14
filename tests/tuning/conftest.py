import pytest

from tests.support import Shell
from tests.tuning import watched_task
from tuning.core.locations import Locations
from tuning.planning.checking import make_plan
from tuning.running.runtime import ray_runtime
from tuning.sweepfile.loading import load_sweep


@pytest.fixture
def nnag(tmp_path):
    shell = Shell(tmp_path)
    yield shell
    shell.close()


@pytest.fixture
def plan_of(tmp_path):
    """A plan for a small logistic sweep, with some keys replaced."""

    def build(**keys):
        locations = Locations(tmp_path / ".nnag")
        sweep = {
            "task": {"kind": "logistic", "samples": 50, "features": 3},
            "budget": {"iterations": 50},
        }
        return make_plan(load_sweep(sweep | keys, locations), locations)

    return build


@pytest.fixture
def watched(monkeypatch, tmp_path):
    """Gives the content of a sweep whose trials leave notes in tmp_path."""
    return watched_task.register(monkeypatch, tmp_path)


@pytest.fixture(scope="module")
def module_ray():
    with ray_runtime(None):
        yield


@pytest.fixture
def shared_ray(module_ray, quick_workspace):
    """A workspace whose sweeps find the module's one Ray running."""
    return quick_workspace
