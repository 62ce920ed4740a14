"""Give each random number of a model one value, so that two batchings compare exactly.

Equal seeds would not do, since which sample gets which number depends on the batch.
"""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

import torch

from nnag.optim.internals import DispatchMode, arguments_by_name
from nnag.optim.seeding import GeneratorStates

_RATES = ("dropout_p", "dropout")  # the arguments of attention and of cuDNN's recurrent layers


@contextlib.contextmanager
def steady_draws(level: float = 0.6) -> Iterator[None]:
    """Let dropout keep everything, and make torch's other draws constants. A uniform is `level`.

    Draws of other kinds, and those of NumPy and Python, stay random.
    """
    with torch.compiler.set_stance("force_eager"), _SteadyDraws(level):
        yield


class _SteadyDraws(DispatchMode):
    def __init__(self, level: float) -> None:
        super().__init__()
        self._level = level

    def __torch_dispatch__(
        self,
        operator: Any,
        types: object,
        args: tuple[Any, ...] = (),
        kwargs: Mapping[str, Any] | None = None,
    ) -> Any:
        kwargs = kwargs or {}
        if torch.Tag.nondeterministic_seeded not in operator.tags:
            return operator(*args, **kwargs)
        name = operator.overloadpacket.__name__.removesuffix("_").removesuffix("_like")
        given = arguments_by_name(operator, args, kwargs)
        rates = ("p",) if name == "native_dropout" else _RATES
        if rate := next((each for each in rates if each in given), None):
            place = list(given).index(rate)
            if place < len(args):
                return operator(*args[:place], 0.0, *args[place + 1 :], **kwargs)
            return operator(*args, **{**kwargs, rate: 0.0})
        if (value := self._value_of(name, given)) is None:
            return operator(*args, **kwargs)
        devices = [each.device for each in args if torch.is_tensor(each)]
        with GeneratorStates([*devices, kwargs.get("device") or "cpu"], numpy=False):
            drawn = operator(*args, **kwargs)  # for its shape and its type
        return drawn.copy_(value) if torch.is_tensor(value) else drawn.fill_(value)

    def _value_of(self, name: str, given: Mapping[str, Any]) -> torch.Tensor | float | None:
        level = self._level
        match name:
            case "bernoulli":
                return 1
            case "rand" | "exponential":
                return level
            case "randn" | "normal":
                return given.get("mean", 0) + level * given.get("std", 1)
            case "uniform":
                return given["from"] + level * (given["to"] - given["from"])
            case "randint":
                low = given.get("low", 0)
                return low + int(level * (given["high"] - low))
            case "randperm":
                return torch.arange(given["n"])
            case "multinomial":
                return given["self"].argmax(-1, keepdim=True)
        return None
