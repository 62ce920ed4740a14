"""The audit on networks. `test_plain_loop.py` audits every kind of model and data too."""

import contextlib
import io
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch import nn
from torch.overrides import TorchFunctionMode

import nnag
from benchmarks.bugs import BUGS, Edit, planted
from benchmarks.honest import heavy_ball, network_task, resumed_trace
from benchmarks.one_trial import train
from nnag.methods.budget import Budget
from nnag.methods.catalogue import METHODS
from nnag.methods.extras import Extras
from nnag.methods.rule import Factors
from nnag.methods.schedule import Schedule
from nnag.networks.checkpoints import to_bytes
from nnag.networks.learner import Learner
from nnag.networks.replica import Replica
from nnag.networks.training import new_learner
from nnag.theory.audit import audit
from nnag.theory.verdicts import verify
from nnag.trace import Trace
from tests.fixtures.own_methods import jittery
from tests.nnag.networks.trying import task_of
from tests.nnag.quick import quick_diagonal, quick_only
from tests.nnag.settings import as_method
from tests.support import ROOT

NETWORK_BUGS = [bug for bug in BUGS if bug.network]
SHARED = {"batch": 16, "weight_decay": 0.01}
NNAG = {"c": 0.05, "alpha": 0.8, "beta": 10.0, **SHARED}
SGD = {"lr": 0.1, "decay": 0.3, **SHARED}
RULES = {
    "nnag": (METHODS["nnag"], NNAG | {"noise": 0.01}),
    "nnag+svrg": (METHODS["nnag+svrg"], NNAG | {"restart": 7}),
    "sgd": (METHODS["sgd"], SGD),
    "svrg": (METHODS["svrg"], SGD),
    "own": (as_method(heavy_ball), {"lr": 0.02, "restart": "epoch", **SHARED}),
}


@pytest.mark.parametrize(
    ("name", "dtype"),
    quick_diagonal(RULES, [torch.float32, torch.float64, torch.bfloat16, torch.float16]),
)
def test_every_rule_passes_in_every_precision_and_across_a_resume(name, dtype):
    trace = resumed_trace(network_task(dtype), *RULES[name])
    assert audit(trace).result == "passed"
    assert set(trace.windows["draw"][trace.windows["resumed"]]) == {10}
    assert {1, 11, 14, 20, 40} <= set(trace.windows["draw"])


@pytest.mark.parametrize(
    "bug", quick_only(NETWORK_BUGS, *NETWORK_BUGS[::3]), ids=lambda bug: bug.name
)
def test_a_bug_fails_the_audit(bug):
    with planted(bug.network):
        assert (
            audit(resumed_trace(network_task(), *RULES["nnag+svrg"], epochs=2)).result == "failed"
        )


@pytest.mark.parametrize(
    ("name", "edit", "equation"),
    [
        ("sgd", Edit(Schedule.factor, "k**-", "(k + 1) ** -"), "x_{k+1} = x_k − lr g_k / k^decay"),
        ("own", Edit(Factors.at, ", w]", ", 1.01 * w]"), "v_k = v_{k−1} − w_{k−1} g_k"),
        (
            "sgd",
            Edit(Replica.load_state_dict, 'self._load(self.model, state["model"])', "pass"),
            "a resume keeps x",
        ),
        (
            "nnag+svrg",
            Edit(nnag.NNAG.restart, 'state["step"] = 0', "state.clear()"),
            "v is kept between steps",
        ),
    ],
)
def test_a_failure_names_what_is_broken(name, edit, equation):
    with planted(edit):
        assert audit(resumed_trace(network_task(), *RULES[name], epochs=2)).equation == equation


def test_a_header_with_c_two_per_cent_off_fails():
    trace = resumed_trace(network_task(), *RULES["nnag"])
    assert audit(replace(trace, setting=trace.setting | {"c": 0.051})).result == "failed"


class Unruly(nn.Module):
    """It changes its own weights, and leaves one layer out of some steps."""

    def __init__(self):
        super().__init__()
        self.words = nn.Embedding(5, 3, max_norm=0.5)
        self.sometimes, self.last = nn.Linear(3, 3, bias=False), nn.Linear(3, 2)

    def forward(self, words):
        hidden = self.words(words)
        return self.last(self.sometimes(hidden) if words[0] % 2 else hidden)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["nnag", "sgd", "own"])
def test_a_model_may_change_its_own_weights_and_skip_a_layer(name):
    words = torch.arange(200) % 5
    problem = nnag.Problem(Unruly, nn.functional.cross_entropy, (words, words % 2))
    trace = resumed_trace(task_of(problem, smoothness=1.0), *RULES[name])
    assert audit(trace).result == "passed"
    assert (trace.windows["k"][~trace.windows["resumed"]] == 0).any()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["nnag", "sgd"])
def test_a_sparse_gradient_is_allowed_a_rounding_for_each_of_its_terms(name):
    def model():
        return nn.Sequential(nn.EmbeddingBag(20, 4, sparse=True), nn.Linear(4, 2))

    words = torch.randint(3, (100, 400), generator=torch.Generator().manual_seed(0))
    problem = nnag.Problem(model, nn.functional.cross_entropy, (words, words[:, 0] % 2))
    method, setting = RULES[name]
    setting = setting | {"weight_decay": 0.0} | ({"noise": 0.0} if name == "nnag" else {})
    trace = resumed_trace(task_of(problem, smoothness=1.0), method, setting)
    assert (audit(trace).result, trace.windows["g_terms"].max() > 2000) == ("passed", True)


def test_parameters_that_share_their_memory_are_not_watched():
    def model():
        first, second = nn.Linear(4, 3), nn.Linear(3, 4)
        second.weight = nn.Parameter(first.weight.t())
        return nn.Sequential(first, second)

    inputs = torch.randn(100, 4, generator=torch.Generator().manual_seed(0))
    task = task_of(nnag.Problem(model, nn.functional.mse_loss, (inputs, inputs)), smoothness=1.0)
    trace = resumed_trace(task, *RULES["nnag"])
    assert audit(trace).result == "passed"
    assert set(trace.windows["coordinate"]) <= {*range(12, 15), *range(27, 31)}  # the two biases


def test_weights_that_overflow_in_float16_diverge_without_failing():
    method, setting = RULES["nnag"]
    trace = resumed_trace(network_task(torch.float16), method, setting | {"beta": 1e9})
    assert (bool(trace.diverged_at), audit(trace).failed) == (True, False)
    assert np.isnan(trace.windows["next_x"][np.isfinite(trace.windows["g"])]).any()


def test_steps_that_rounding_hides_are_no_pass():
    method, setting = RULES["sgd"]
    trace = resumed_trace(network_task(torch.bfloat16), method, setting | {"lr": 1e-4})
    assert audit(trace).result == "absent"


def test_a_rule_that_gives_other_coefficients_after_a_resume_passes():
    assert (
        audit(resumed_trace(network_task(), as_method(jittery), {"lr": 0.01, **SHARED})).result
        == "passed"
    )


def resumed_from(checkpoint):
    """The stored ones are of this trial, after its first epoch and in the middle of it."""
    arguments = network_task(), *RULES["nnag+svrg"], Budget("epochs", 2), range(1), "cpu"
    *_, whole = train(*arguments)
    *_, resumed = train(*arguments, checkpoint)
    for name in ("steps", "passes", "shares"):
        assert getattr(resumed.trace, name)[-5:] == pytest.approx(getattr(whole.trace, name)[-5:])
    losses = (each.trace.curves["validation_loss"][-5:] for each in (resumed, whole))
    np.testing.assert_allclose(*losses, rtol=1e-4)
    return resumed.trace


@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_checkpoint_of_each_format_resumes(version):
    checkpoint = (ROOT / f"tests/fixtures/checkpoint-v{version}.pt").read_bytes()
    assert torch.load(io.BytesIO(checkpoint))["format"] == version
    assert audit(resumed_from(checkpoint)).result == "passed"


def test_a_checkpoint_of_the_first_version_resumes_without_an_audit():
    saved = torch.load(ROOT / "tests/fixtures/checkpoint-v1.pt")
    [state] = saved["seeds"]
    del state["watch"], state["counts"]
    del state["record"]["metrics"], state["record"]["extra_evaluations"]
    assert audit(resumed_from(to_bytes(saved))).result == "absent"


RECIPE = {"schedule": "linear", "warmup": 3.0, "clip": 0.05, "no_decay": ("bias",), "accumulate": 2}


@pytest.mark.parametrize("name", quick_only(["nnag+svrg", "sgd", "own"], "sgd"))
@pytest.mark.parametrize(
    "edit",
    [
        None,
        Edit(Schedule.factor, "(1 - progress)", "(1 - progress) ** 1.1"),
        Edit(Schedule.factor, "factor * k / warmup", "factor"),
        Edit(Learner.finish_gradient, "self.extras.clip)", "2 * self.extras.clip)"),
        Edit(Extras.is_exempt, "return any(", "return not any("),
    ],
    ids=["no bug", "schedule", "warm-up", "clipping", "exemption"],
)
def test_the_audit_knows_the_extras_of_training(name, edit):
    method, setting = RULES[name]
    setting = setting | {f"training.{key}": value for key, value in RECIPE.items()}
    with planted(edit) if edit else contextlib.nullcontext():
        trace = resumed_trace(network_task(), method, setting, epochs=2)
    assert audit(Trace.from_bytes(trace.to_bytes())).result == ("failed" if edit else "passed")


@pytest.mark.slow
def test_one_sentence_says_what_was_checked():
    result = verify(resumed_trace(network_task(), *RULES["nnag"]))
    assert result.sentence.count(". ") == 0
    for part in ("the k0 condition is met from step 1;", "the audit passed", "indicative only"):
        assert part in result.sentence
    assert (result.findings["observed"].verdict, result.slack) == ("outside-hypotheses", None)
    method, setting = RULES["nnag+svrg"]
    late = verify(resumed_trace(network_task(), method, setting | {"c": 0.5, "beta": 50.0}))
    assert "and the run's k ends at 7; the audit passed" in late.sentence


class Reading(TorchFunctionMode):
    """Notes whether a tensor's value is read, which on a GPU means a wait."""

    seen = False

    def __torch_function__(self, function, types, args=(), kwargs=None):
        reads = ("item", "tolist", "numpy", "cpu", "__float__", "__int__", "__bool__", "__index__")
        self.seen |= function.__name__ in reads
        return function(*args, **kwargs or {})


def test_values_are_read_only_within_the_windows():
    task, (method, setting) = network_task(), RULES["nnag"]
    device_data = task.recipe.device_data("cpu")
    learner = new_learner(task, method, setting, Budget("epochs", 4), 0, device_data, watched=True)
    replica = learner.replica
    batch, waits = (
        next(iter(replica.feeds["train"].batches(replica.device_data, 16, shuffle=True))),
        [],
    )
    for step in range(1, 41):
        with Reading() as reading:
            learner.step_on([batch])
            learner.state_dict()
        waits += [step] * reading.seen
    assert waits == [1, 2, 3, 4, 17, 18, 19, 20, 37, 38, 39, 40]
