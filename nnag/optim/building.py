"""Build a method's torch optimizer on a model, with its weight decay and the exceptions to it."""

import contextlib
import inspect
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import torch

from nnag.errors import InputError
from nnag.methods.extras import Extras
from nnag.methods.torch_optimizer import Closure, Conventions, OptimizerCall, has_modes

_NEEDED = ("step", "zero_grad", "param_groups", "state_dict")


class Built(NamedTuple):
    """An optimizer, and what it leaves to the training loop."""

    optimizer: Any
    has_plain_groups: bool  # one with the decayed weights, and perhaps one with the others
    penalty: float  # the weight decay for the loop to add to the gradient, as it has none


class SeveralOptimizers:
    """Optimizers that each train a part of a model, behind the interface of one."""

    def __init__(self, optimizers: Sequence[Any]) -> None:
        self.optimizers = optimizers
        conventions = [Conventions().with_those_of(each) for each in optimizers]
        if any(each.closure is Closure.REQUIRED for each in conventions):
            raise InputError("one of its optimizers requires a closure. Return that one alone.")
        self.is_second_order = any(each.second_order for each in conventions)
        if any(each.has_modes for each in conventions):
            self.train, self.eval = self._train, self._eval

    @property
    def param_groups(self) -> list[dict[str, Any]]:
        """The groups of all of them."""
        return [group for each in self.optimizers for group in each.param_groups]

    def step(self) -> None:
        """Let each take a step."""
        for each in self.optimizers:
            each.step()

    def zero_grad(self) -> None:
        """Clear each one's gradients."""
        for each in self.optimizers:
            each.zero_grad()

    def state_dict(self) -> dict[str, Any]:
        """Return each one's state."""
        return {"optimizers": [each.state_dict() for each in self.optimizers]}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Go on from `state_dict`."""
        for each, saved in zip(self.optimizers, state["optimizers"], strict=True):
            each.load_state_dict(saved)

    def _train(self) -> None:
        for each in filter(has_modes, self.optimizers):
            each.train()

    def _eval(self) -> None:
        for each in filter(has_modes, self.optimizers):
            each.eval()


def build_optimizer(
    call: OptimizerCall,
    conventions: Conventions,
    extras: Extras,
    model: torch.nn.Module,
    weights: Mapping[str, torch.Tensor],
) -> Built:
    """Call an optimizer's class or function on the trained weights, or on the model."""
    keywords = dict(call.keywords)
    weight_decay = None if "weight_decay" in keywords else extras.weight_decay
    if weight_decay is not None and conventions.takes_weight_decay:
        keywords["weight_decay"] = weight_decay
        weight_decay = None

    exempt = [weight for name, weight in weights.items() if extras.is_exempt(name)]
    # A class gets its groups from the start, since a wrapper may keep something for each group.
    has_plain_groups = inspect.isclass(call.reference.load()) and not conventions.takes_model
    first: object = model if conventions.takes_model else list(weights.values())
    optimizers = None
    if exempt and has_plain_groups:
        parts = (_without(weights.values(), exempt), exempt)
        with contextlib.suppress(ValueError):  # LBFGS, for one, takes a single group
            optimizers = _called(call, [{"params": some} for some in parts if some], keywords)
        has_plain_groups = optimizers is not None
    try:
        optimizers = optimizers or _called(call, first, keywords)
    except ValueError as error:
        if first is not model and _takes_only_matrices(call, weights.values(), keywords):
            error.add_note(
                "It takes only matrices. Name a function of `model` that gives it those, and "
                "returns it together with another optimizer for the other weights."
            )
        raise

    groups = [group for each in optimizers for group in each.param_groups]
    with_option = [group for group in groups if "weight_decay" in group]
    if exempt and not with_option and keywords.get("weight_decay"):
        raise InputError(
            "it keeps `weight_decay` outside its param_groups, so `no_decay` cannot reach it. Make "
            "it read that from each group, or remove `no_decay`."
        )
    if weight_decay is not None:
        if with_option and len(with_option) < len(groups):
            raise InputError(
                "only some of its groups have a `weight_decay`, so training.weight_decay has no "
                "one meaning. Give the function an argument `weight_decay`, and pass it on."
            )
        for group in with_option:
            group["weight_decay"] = weight_decay
    for each in optimizers if exempt else ():
        _exempt(each, exempt)
    optimizer = optimizers[0] if len(optimizers) == 1 else SeveralOptimizers(optimizers)
    return Built(optimizer, has_plain_groups, 0.0 if with_option else weight_decay or 0.0)


def _called(call: OptimizerCall, first: object, keywords: Mapping[str, object]) -> list[Any]:
    given = call.reference(first, **keywords)
    optimizers = list(given) if isinstance(given, list | tuple) else [given]
    if any(isinstance(each, torch.optim.lr_scheduler.LRScheduler) for each in optimizers):
        raise InputError(
            "it gave a scheduler too. Return only optimizers, and set `schedule` and `warmup`."
        )
    if not optimizers or not all(hasattr(each, name) for each in optimizers for name in _NEEDED):
        raise InputError(
            f"it gave a {type(given).__name__}. Return a torch optimizer, or a list of them; or "
            "use `rule`, if it is a function that returns r, h and w."
        )
    held = [id(weight) for each in optimizers for weight in _weights_of(each.param_groups)]
    if len(optimizers) > 1 and len(set(held)) < len(held):
        raise InputError("two of its optimizers have the same weight. Give each weight to one.")
    return optimizers


def _takes_only_matrices(
    call: OptimizerCall, weights: Iterable[torch.Tensor], keywords: Mapping[str, object]
) -> bool:
    try:
        call.reference([weight for weight in weights if weight.ndim == 2], **keywords)
    except Exception:
        return False
    return True


def _exempt(optimizer: Any, exempt: Sequence[torch.Tensor]) -> None:
    """Take these weights' decay away, in groups of their own where they share one with others."""
    for group in list(optimizer.param_groups):
        decayed = _without(group["params"], exempt)
        if not group.get("weight_decay") or len(decayed) == len(group["params"]):
            continue
        if decayed:
            others = _without(group["params"], decayed)
            group["params"] = decayed
            options = {key: group[key] for key in group if key != "param_names"}
            group.pop("param_names", None)
            optimizer.add_param_group(options | {"params": others, "weight_decay": 0.0})
        else:
            group["weight_decay"] = 0.0


def left_out(optimizer: Any, weights: Iterable[torch.Tensor]) -> list[torch.Tensor]:
    """Return the weights that are in none of an optimizer's groups."""
    return _without(weights, _weights_of(optimizer.param_groups))


def _weights_of(groups: Iterable[Mapping[str, Any]]) -> list[torch.Tensor]:
    return [weight for group in groups for weight in group["params"]]


def _without(weights: Iterable[torch.Tensor], others: Iterable[torch.Tensor]) -> list[torch.Tensor]:
    dropped = set(map(id, others))
    return [weight for weight in weights if id(weight) not in dropped]
