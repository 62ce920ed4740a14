"""Bring what earlier versions saved of an optimizer or of `SVRG` into today's form."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch


def upgrade_optimizer(optimizer: torch.optim.Optimizer) -> None:
    """Complete an optimizer that has been unpickled, or has loaded a `state_dict`."""
    # Version 0.3 had no `lr`.
    for options in (optimizer.defaults, *optimizer.param_groups):
        options.setdefault("lr", 1.0)
    # Before 0.5 a `RuleOptimizer` kept its table in another form. An empty one fills itself.
    if factors := getattr(optimizer, "_table", None):
        vars(factors).setdefault("_table_by_k", np.zeros((3, 1)))


def upgraded_svrg_state(state: Mapping[str, Any], model: torch.nn.Module) -> Mapping[str, Any]:
    """Return a `state_dict` of `SVRG` with every key and every parameter of the model."""
    if "mean_may_be_scaled" in state:
        return state
    # Before 0.4 the mean kept a GradScaler's scale, and frozen parameters could be left out.
    upgraded = {**state, "mean_may_be_scaled": True}
    trained = [parameter.requires_grad for parameter in model.parameters()]
    if state["snapshot"] and len(state["snapshot"]) == sum(trained):
        for name in ("snapshot", "mean"):
            values = iter(state[name])
            upgraded[name] = [next(values) if is_trained else None for is_trained in trained]
    return upgraded
