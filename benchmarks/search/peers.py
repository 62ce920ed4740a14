"""Other searchers, on a plain box of a method's own parameters. Each sees every result at once."""

import contextlib
import importlib.util
import warnings
from collections.abc import Generator

import numpy as np
import optuna

from nnag.methods.parameters import Setting
from tuning.search.distributions import distributions_of, from_optuna
from tuning.sweepfile.space import SearchSpace

Search = Generator[Setting, float, None]  # it yields a setting, and is sent that one's cost
_SOBOL_TRIALS = 5  # before BoTorch's first fit, as in Ax
_OPTUNA = {
    "random": optuna.samplers.RandomSampler,
    "Optuna's TPE": optuna.samplers.TPESampler,
    "Optuna's GP": optuna.samplers.GPSampler,
}
PEERS = (*_OPTUNA, "BoTorch") if importlib.util.find_spec("botorch") else (*_OPTUNA,)


def search(peer: str, space: SearchSpace, seed: int) -> Search:
    """An endless search for the least cost."""
    return _optuna(peer, space, seed) if peer in _OPTUNA else _botorch(space, seed)


def _optuna(peer: str, space: SearchSpace, seed: int) -> Search:
    study = optuna.create_study(sampler=_OPTUNA[peer](seed=seed))
    while True:
        trial = study.ask(distributions_of(space))
        study.tell(trial, (yield from_optuna(space, trial.params)))


def _botorch(space: SearchSpace, seed: int) -> Search:
    """Its default model, with the logarithm of the expected improvement. A choice is rounded."""
    import torch
    from botorch.acquisition import LogExpectedImprovement
    from botorch.exceptions import ModelFittingError
    from botorch.fit import fit_gpytorch_mll
    from botorch.models import SingleTaskGP
    from botorch.optim import optimize_acqf
    from gpytorch.mlls import ExactMarginalLogLikelihood

    width, gains, fitted = len(space.searched), [], {}
    bounds = torch.tensor(np.array([np.zeros(width), np.ones(width)]))
    points = torch.quasirandom.SobolEngine(width, True, seed).draw(_SOBOL_TRIALS).double()
    while True:
        for point in points[len(gains) :]:
            gains.append(-(yield space.at(point.tolist())))
        torch.manual_seed(seed + len(gains))
        with warnings.catch_warnings(action="ignore"):
            model = SingleTaskGP(points, torch.tensor(gains, dtype=torch.float64)[:, None])
            model.load_state_dict(fitted, strict=False)  # a fit starts from the one before
            with contextlib.suppress(ModelFittingError):
                fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
            fitted = dict(model.named_parameters())
            improvement = LogExpectedImprovement(model, best_f=max(gains))
            best, _ = optimize_acqf(improvement, bounds, q=1, num_restarts=6, raw_samples=512)
        points = torch.cat([points, best])
