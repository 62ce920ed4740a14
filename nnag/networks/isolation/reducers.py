"""How to pickle the ordinary objects of torch and Python that pickle refuses, or changes."""

import copy
import functools
import io
import marshal
import pkgutil
import warnings
from collections.abc import Callable
from types import CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle
import torch
from torch import fx, nn
from torch.nn.utils import parametrize

CachedFunction = type(functools.cache(len))
_OPERATORS = (type(torch.ops.aten.add), type(torch.ops.aten.add.Tensor))


def reduce_special(value: Any) -> tuple[Any, ...] | None:
    """Return a function that rebuilds such an object, and its arguments, or None for any other."""
    if isinstance(value, CodeType):
        # cloudpickle drops its file's name, which errors need. Version 2 always writes alike.
        return marshal.loads, (marshal.dumps(value, 2),)
    if isinstance(value, ModuleType) and type(value) is not ModuleType:  # such as torch.backends
        return pkgutil.resolve_name, (value.__name__,)
    if isinstance(value, _OPERATORS):
        return pkgutil.resolve_name, (f"torch:ops.{value}",)
    if isinstance(value, functools.cached_property):
        return functools.cached_property, (value.func,), {"attrname": value.attrname}
    if isinstance(value, CachedFunction) and travels_whole(value.__module__):
        return _cached, (value.__wrapped__, value.cache_parameters())
    if isinstance(value, FunctionType) and travels_whole(value.__module__):
        original = getattr(value, "_torchdynamo_orig_callable", None)
        return (_as_it_is, (original,)) if original else None  # it is no longer compiled
    if isinstance(value, torch.jit.ScriptModule | torch.jit.ScriptFunction):
        return _load_script, (_save_script(value),)
    if isinstance(value, fx.GraphModule) and hasattr(value, "eval_graph"):
        return _reduce_feature_extractor(value)
    if isinstance(value, nn.Module) and parametrize.is_parametrized(value):
        plain: Any = parametrize.type_before_parametrizations(value)
        return object.__new__, (type(value),), plain.__getstate__(value)
    return None


def travels_whole(module: str) -> bool:
    """Tell whether a module's code is put in the pickle, since a worker would not import it."""
    return module == "__main__" or module in cloudpickle.list_registry_pickle_by_value()


def _as_it_is(value: object) -> object:
    return value


def _cached(function: Callable[..., object], options: dict[str, Any]) -> object:
    return functools.lru_cache(**options)(function)


def _save_script(script: object) -> bytes:
    file = io.BytesIO()
    with warnings.catch_warnings(action="ignore"):  # that TorchScript is deprecated
        torch.jit.save(script, file)
    return file.getvalue()


def _load_script(content: bytes) -> object:
    with warnings.catch_warnings(action="ignore"):
        return torch.jit.load(io.BytesIO(content))


def _reduce_feature_extractor(extractor: Any) -> tuple[Any, ...]:
    """Keep both graphs of torchvision's extractor, of which its own pickle keeps one."""
    root = nn.Module()
    for name in ("_modules", "_parameters", "_buffers"):
        vars(root)[name] = vars(extractor)[name]
    vars(root).update(
        {name: value for name, value in vars(extractor).items() if torch.is_tensor(value)}
    )
    graphs = (extractor.train_graph, extractor.eval_graph)
    by_mode = [fx.GraphModule(extractor, copy.deepcopy(graph)) for graph in graphs]
    modes = {name: layer.training for name, layer in extractor.named_modules()}
    return _feature_extractor, (root, *by_mode, modes)


def _feature_extractor(
    root: nn.Module, training: fx.GraphModule, scoring: fx.GraphModule, modes: dict[str, bool]
) -> nn.Module:
    from torchvision.models.feature_extraction import DualGraphModule

    extractor = DualGraphModule(root, training.graph, scoring.graph).train(modes[""])
    for name, layer in extractor.named_modules():
        layer.training = modes[name]
    return extractor
