"""NNAG, a Nesterov method for noisy gradients, with its relatives and its theory.

The names in `__all__` are the public interface. They load on first use, since most need torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from nnag.networks.problem import Problem
    from nnag.optim.nnag_adam import NNAGAdam
    from nnag.optim.optimizers import NAG, NNAG, ModifiedNNAG, RuleOptimizer
    from nnag.optim.svrg import SVRG
    from nnag.scripts.reporting import report
    from nnag.scripts.trials import trial

__version__ = "0.9.0"
__all__ = [
    "NAG",
    "NNAG",
    "SVRG",
    "ModifiedNNAG",
    "NNAGAdam",
    "Problem",
    "RuleOptimizer",
    "report",
    "trial",
]

_HOMES = {
    "NAG": "nnag.optim.optimizers",
    "NNAG": "nnag.optim.optimizers",
    "NNAGAdam": "nnag.optim.nnag_adam",
    "ModifiedNNAG": "nnag.optim.optimizers",
    "RuleOptimizer": "nnag.optim.optimizers",
    "SVRG": "nnag.optim.svrg",
    "Problem": "nnag.networks.problem",
    "report": "nnag.scripts.reporting",
    "trial": "nnag.scripts.trials",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'nnag' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)
