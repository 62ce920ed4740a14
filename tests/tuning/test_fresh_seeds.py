"""Sweeps on a network without a server: the fresh seeds' test scores, and `sampling`."""

import numpy as np
import pytest
import torch
from scipy import stats

from benchmarks.serverless import ServerlessSweep
from nnag.errors import InputError
from nnag.trace import Trace
from tuning.core.trials import FileKind, Stage
from tuning.results.comparison import compare
from tuning.results.statistics import Interval, with_sampling

MODEL = """
import nnag, torch
from torch.utils.data import DataLoader, TensorDataset

def build(wrap=lambda data: data):
    x = torch.randn(400, 2, generator=torch.Generator().manual_seed(0))
    y = (x[:, 0] > 0).long()
    train, test = (x[:200], y[:200]), (x[200:], 1 - y[200:])  # learning makes the test worse
    model = lambda: torch.nn.Linear(2, 2)
    return nnag.Problem(model, torch.nn.functional.cross_entropy, wrap(train), test=test)

def with_loader():
    return build(lambda data: DataLoader(TensorDataset(*data), batch_size=20))
"""


@pytest.fixture
def sweep_of(tmp_path):
    (tmp_path / "fresh_model.py").write_text(MODEL)
    threads = torch.get_num_threads()

    def run(factory="build", sgd=(), **keys):
        task = {"kind": "torch", "factory": f"{tmp_path}/fresh_model.py:{factory}"}
        methods = {"sgd": {"lr": 1.0, **dict(sgd)}}
        return ServerlessSweep({"task": task, "budget": {"epochs": 2}, "methods": methods} | keys)

    yield run
    torch.set_num_threads(threads)


@pytest.mark.slow
@pytest.mark.parametrize("repeats", [1, 3])
def test_the_test_score_is_that_of_the_fresh_seeds_with_its_interval(sweep_of, repeats):
    sweep = sweep_of(confirm=4, repeats=repeats)
    errors = np.array(
        [
            Trace.from_bytes(content).test_scores["error"]
            for ((_, stage), kind), content in sweep.store.files.items()
            if (stage, kind) == (Stage.CONFIRM, FileKind.TRACE)
        ]
    )
    results = sweep.results()
    [row] = compare(results).as_json()["ranking"]
    assert (errors.shape, results.sweep["is_share"]) == ((repeats, 4), True)
    assert row["objective"] < 0.3 < 0.7 < row["confirmed_test"] == pytest.approx(errors.mean())
    samples = errors[0] if repeats == 1 else errors.mean(axis=1)
    ends = np.clip(stats.ttest_1samp(samples, 0).confidence_interval(), 0, 1)
    widened = with_sampling(Interval(errors.mean(), *ends), 200)
    assert row["confirmed_test_interval"] == pytest.approx(widened.ends)
    assert compare(results).answer[-1].endswith("and of drawing 200 test samples.")


@pytest.mark.parametrize("sampling", ["reshuffle", "replacement"])
def test_a_loader_keeps_its_own_order(sweep_of, sampling):
    with pytest.raises(InputError, match="a loader draws its own batches"):
        sweep_of("with_loader", {"sampling": sampling})
