import pytest

from tests.support import Shell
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


@pytest.fixture(scope="module")
def shared_ray(tmp_path_factory):
    """One Ray and one workspace for a module's sweeps, which `run_sweep` finds running."""
    with ray_runtime(None):
        yield Locations(tmp_path_factory.mktemp("shared") / ".nnag")
