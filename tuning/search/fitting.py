"""One proposal of Optuna's Gaussian process, from plain data, so that any process can make it."""

import contextlib
import functools
import io
import pickle
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import optuna
from optuna.distributions import BaseDistribution, FloatDistribution
from optuna.trial import TrialState, create_trial
from threadpoolctl import ThreadpoolController
from typing_extensions import override

from tuning.core.imports import importing
from tuning.search.internals import CandidateSampler

Params = dict[str, float]
loaded = threading.Event()  # this process has made a fit, so the next one is quick


@dataclass(frozen=True)
class FitRequest:
    """Where to look next, given these results and the trials that have none yet."""

    region: dict[str, BaseDistribution]  # to look in. The trials may lie outside it.
    results: list[tuple[Params, float]]
    running: list[Params]
    seed: int
    sampler: bytes | None  # from the last answer, since each fit starts from the one before
    is_small: bool = False  # whether a few hundred candidates cover the region


class FitResult(NamedTuple):
    """The sampler is pickled, so that a driver which makes no fits itself needs no torch."""

    params: Params
    sampler: bytes


class _RegionSampler(optuna.samplers.GPSampler):
    """Optuna's own would look everywhere that the trials' distributions reach."""

    region: dict[str, BaseDistribution]

    @override
    def infer_relative_search_space(
        self, study: optuna.Study, trial: optuna.trial.FrozenTrial
    ) -> dict[str, BaseDistribution]:
        return {name: each for name, each in self.region.items() if not each.single()}


class _SmallRegionSampler(_RegionSampler, CandidateSampler):
    """The quicker one, for a trust region."""


def prepare() -> Callable[[FitRequest], FitResult]:
    """Load what `fit` needs, which takes seconds, and give it."""
    if not loaded.is_set():  # much of it loads only in the first fit
        space: dict[str, BaseDistribution] = {"x": FloatDistribution(0, 1)}
        fit(FitRequest(space, [({"x": 0.2}, 0.0), ({"x": 0.8}, 1.0)], [{"x": 0.5}], 0, None))
    return fit


def fit(request: FitRequest) -> FitResult:
    """Fit a surface to the results, and find where it promises the most improvement."""
    pools = _thread_pools()
    if request.sampler:
        sampler = pickle.loads(request.sampler)
    else:
        kind = _SmallRegionSampler if request.is_small else _RegionSampler
        sampler = kind(seed=request.seed, n_startup_trials=1)
    sampler.region = request.region
    # A new study each time, since a new result changes the values of the bad ones before it.
    study = _study_of(request, sampler)
    # More threads would only fight the workers for cores.
    with contextlib.nullcontext() if loaded.is_set() else importing, pools.limit(limits=1):
        params = study.ask(request.region).params
    loaded.set()
    return FitResult(params, _pickled(sampler))


def _pickled(sampler: optuna.samplers.BaseSampler) -> bytes:
    """Pickle a sampler's tensors as arrays, since torch's own way costs a fifth of a fit."""
    import torch

    file = io.BytesIO()
    pickler = pickle.Pickler(file)
    pickler.dispatch_table = {torch.Tensor: lambda x: (torch.from_numpy, (x.detach().numpy(),))}
    pickler.dump(sampler)
    return file.getvalue()


def _study_of(request: FitRequest, sampler: optuna.samplers.BaseSampler) -> optuna.Study:
    tried = [params for params, _ in request.results] + request.running
    distributions = dict(request.region)
    for name, each in request.region.items():
        if isinstance(each, FloatDistribution) and not each.step:
            values = [each.low, each.high, *(params[name] for params in tried)]
            distributions[name] = FloatDistribution(min(values), max(values), each.log)
    study = optuna.create_study(sampler=sampler)
    for params, value in request.results:
        study.add_trial(create_trial(params=params, distributions=distributions, value=value))
    for params in request.running:
        study.add_trial(
            create_trial(params=params, distributions=distributions, state=TrialState.RUNNING)
        )
    return study


@functools.cache
def _thread_pools() -> ThreadpoolController:
    with importing:
        import scipy.optimize  # noqa: F401
        import torch  # noqa: F401 (Optuna's model needs it, and the controller must find its pool)

    return ThreadpoolController()
