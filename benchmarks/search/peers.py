"""Other searchers, on a plain box of a method's own parameters. Each sees every result at once."""

import contextlib
import warnings
from collections.abc import Callable

import numpy as np
import optuna

from nnag.methods.parameters import Setting
from tuning.search.distributions import distributions_of, from_optuna
from tuning.sweepfile.space import SearchSpace

Cost = Callable[[Setting], float]  # runs a trial; the logarithm of its result, capped
_SOBOL_TRIALS = 5  # before BoTorch's first fit, as in Ax
_OPTUNA = {
    "random": optuna.samplers.RandomSampler,
    "Optuna's TPE": optuna.samplers.TPESampler,
    "Optuna's GP": optuna.samplers.GPSampler,
}
PEERS = (*_OPTUNA, "BoTorch")


def search(peer: str, space: SearchSpace, cost: Cost, trials: int, seed: int) -> None:
    if peer not in _OPTUNA:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            _botorch(space, cost, trials, seed)
        return
    study = optuna.create_study(sampler=_OPTUNA[peer](seed=seed))
    for _ in range(trials):
        trial = study.ask(distributions_of(space))
        study.tell(trial, cost(from_optuna(space, trial.params)))


def _botorch(space: SearchSpace, cost: Cost, trials: int, seed: int) -> None:
    """Its default model, with the logarithm of the expected improvement. A choice is rounded."""
    import torch
    from botorch.acquisition import LogExpectedImprovement
    from botorch.exceptions import ModelFittingError
    from botorch.fit import fit_gpytorch_mll
    from botorch.models import SingleTaskGP
    from botorch.optim import optimize_acqf
    from gpytorch.mlls import ExactMarginalLogLikelihood

    width = len(space.searched)
    bounds = torch.tensor(np.array([np.zeros(width), np.ones(width)]))
    points = torch.quasirandom.SobolEngine(width, True, seed).draw(_SOBOL_TRIALS).double()
    gains = [-cost(space.at(point.tolist())) for point in points]
    while len(gains) < trials:
        torch.manual_seed(seed * trials + len(gains))
        model = SingleTaskGP(points, torch.tensor(gains, dtype=torch.float64)[:, None])
        with contextlib.suppress(ModelFittingError):
            fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        improvement = LogExpectedImprovement(model, best_f=max(gains))
        point, _ = optimize_acqf(improvement, bounds, q=1, num_restarts=6, raw_samples=512)
        points = torch.cat([points, point])
        gains.append(-cost(space.at(point[0].tolist())))
