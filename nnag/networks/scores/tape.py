"""Watch a loss or a metric at work on one batch, and write down its formula.

Most are a formula of a few sums and means over the batch: a masked mean divides two sums, and RMSE
is the root of a mean. Those terms can be added up over the batches, as `pooling` does.
"""

import contextlib
import sys
import weakref
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from enum import Enum, auto
from types import FrameType
from typing import Any, TypeAlias

import torch
from torch.overrides import TorchFunctionMode

from nnag.networks.problem import Criterion
from nnag.optim.batches import tensors_in
from nnag.optim.nested import leaves, map_leaves

# The calls in the user's code that lead to a term, and how many terms they have led to before.
Place: TypeAlias = tuple[tuple[tuple[str, int], ...], int]

IGNORED_LABEL = -100  # that torch's losses leave out
_SUMS = {"sum", "nansum", "count_nonzero", "dot"}
_TARGETS_AT = {"cross_entropy": 1, "nll_loss": 1, "linear_cross_entropy": 2}  # among the arguments
_TO_NUMBERS = {"item", "__bool__", "__int__", "__float__", "__index__"}
_TO_ARRAYS = {"tolist", "numpy", "__array__"}
_SELECTIONS = {"masked_select", "nonzero", "argwhere", "unique", "index_select"}
_RANKINGS = {"topk", "sort", "argsort", "kthvalue", "median", "quantile", "unique"}
_NOT_THE_USERS = ("torch.", "nnag.networks.")


class Kind(Enum):
    """What a term is."""

    SUM = auto()
    MEAN = auto()  # over all the entries of a tensor
    LABEL_MEAN = auto()  # over the labels that are not ignored
    WEIGHTED_MEAN = auto()
    NUMBER = auto()  # of Python's: a constant, or a count such as `len(targets)`
    UNKNOWN = auto()  # any other number that comes of the batch. It may be a mean over samples.


@dataclass(eq=False)
class Term:
    """A number that a formula starts from. A mean's `weight` is its denominator."""

    kind: Kind
    place: Place
    value: torch.Tensor | float
    weight: torch.Tensor | float = 1


@dataclass(eq=False)
class Operation:
    """A call whose arguments are terms, other operations and constants."""

    function: Callable[..., Any]
    arguments: tuple[tuple[Any, ...], Mapping[str, Any]]


Formula: TypeAlias = Term | Operation


def is_formula(value: object) -> bool:
    """Tell whether a value is a term or an operation."""
    return isinstance(value, Term | Operation)


@dataclass
class Tape:
    """What a function did with one batch."""

    result: Any = None
    formula: Formula | None = None  # None if the result is no formula of terms
    terms: list[Term] = field(default_factory=list)
    selects: bool = False  # the batch's values decide a tensor's shape
    ranks: bool = False  # perhaps the samples, as a loss on the hardest does
    reads_numbers: bool = False  # into Python, where they may decide what is done next
    reads_arrays: bool = False
    has_16_bits: bool = False
    shapes: set[torch.Size] = field(default_factory=set)  # of the tensors that came of the batch


def record(
    function: Criterion, arguments: tuple[Any, Any], samples: int, *, keeps_graph: bool = False
) -> Tape:
    """Call a function on (outputs, targets) or (model, batch), and return the tape of that call.

    With `keeps_graph`, the formula can be differentiated.
    """
    recorder = _Recorder(_tensors_of(arguments), samples, keeps_graph)
    with _uncompiled(), recorder:
        result = function(*arguments)
    return recorder.finish(result)


def _uncompiled() -> contextlib.AbstractContextManager[object]:
    """Keep `torch.compile` from hiding the calls, and from compiling the recorder."""
    if "torch._dynamo" in sys.modules:  # which is slow to import
        return torch.compiler.set_stance("force_eager")
    return contextlib.nullcontext()


def _tensors_of(arguments: tuple[Any, Any]) -> list[torch.Tensor]:
    """List the tensors, also those of an object such as a graph library's batch."""
    found = leaves(arguments)
    tensors = list(filter(torch.is_tensor, found))
    for other in found:
        if not (callable(other) or torch.is_tensor(other)):
            tensors += tensors_in([other, getattr(other, "__dict__", {})])
    return tensors


class _Recorder(TorchFunctionMode):
    """Follows which tensors come of the batch. A penalty on weights does not, so is a constant."""

    def __init__(self, tensors: list[torch.Tensor], samples: int, keeps_graph: bool) -> None:
        super().__init__()
        self._samples, self._keeps_graph = samples, keeps_graph
        self._tape = Tape()
        # Both by id. The first must not keep a model's activations alive.
        self._of_batch = {id(tensor): weakref.ref(tensor) for tensor in tensors}
        self._formulas: dict[int, tuple[object, Formula]] = {}
        self._visits: Counter[object] = Counter()
        self._mixes = False  # a term has gone back into the samples, as in `x - x.mean()`
        self._has_read_zero = False

    def finish(self, result: object) -> Tape:
        self._tape.result = result
        if id(result) in self._formulas and not self._mixes:
            self._tape.formula = self._formulas[id(result)][1]
        return self._tape

    def __torch_function__(
        self,
        function: Callable[..., Any],
        types: object,
        args: tuple[Any, ...] = (),
        kwargs: Mapping[str, Any] | None = None,
    ) -> Any:
        kwargs = kwargs or {}
        given = _flat((*args, *kwargs.values()))
        raw = [each for each in given if self._is_of_batch(each)]
        has_formula = any(id(each) in self._formulas for each in given)
        if not (raw or has_formula):
            return function(*args, **kwargs)
        name = getattr(function, "__name__", "")
        if name in _TO_NUMBERS or name in _TO_ARRAYS:
            return self._read(name, args[0], function(*args, **kwargs))
        if has_formula and name != "__setitem__" and all(each.ndim == 0 for each in raw):
            return self._operate(function, args, kwargs)

        result = function(*args, **kwargs)
        self._mixes |= has_formula
        self._tape.selects |= _selects(name, args)
        self._tape.ranks |= name in _RANKINGS
        is_number = torch.is_tensor(result) and result.ndim == 0
        if is_number and (found := _reduction(name, args, kwargs)):
            kind, weight = found
            self._formulas[id(result)] = result, self._term(kind, result, weight)
            return result
        for tensor in _flat([args[0] if name == "__setitem__" else result]):
            self._formulas.pop(id(tensor), None)
            self._of_batch[id(tensor)] = weakref.ref(tensor)
            self._tape.shapes.add(tensor.shape)
            self._tape.has_16_bits |= tensor.dtype in (torch.bfloat16, torch.float16)
        return result

    def _is_of_batch(self, tensor: torch.Tensor) -> bool:
        known = self._of_batch.get(id(tensor))
        return known is not None and known() is tensor and id(tensor) not in self._formulas

    def _read(self, name: str, tensor: torch.Tensor, result: object) -> object:
        """Note that a value has left torch. A float keeps its formula, for a final `.item()`."""
        self._tape.reads_numbers |= name in _TO_NUMBERS
        self._tape.reads_arrays |= name in _TO_ARRAYS
        if name in _TO_NUMBERS and id(tensor) in self._formulas:
            self._has_read_zero = result == 0
            if isinstance(result, float):
                self._formulas[id(result)] = result, self._formulas[id(tensor)][1]
        return result

    def _operate(
        self, function: Callable[..., Any], args: tuple[Any, ...], kwargs: Mapping[str, Any]
    ) -> Any:
        # Before the call, which may change its first argument in place.
        arguments = map_leaves(self._operand, args), kwargs and map_leaves(self._operand, kwargs)
        result = function(*args, **kwargs)
        if torch.is_tensor(result):
            self._formulas[id(result)] = result, Operation(function, arguments)
        else:
            self._mixes |= bool(_flat([result]))  # several tensors, which are not followed
        return result

    def _operand(self, value: object) -> object:
        if id(value) in self._formulas:
            return self._formulas[id(value)][1]
        if isinstance(value, torch.Tensor):
            if self._is_of_batch(value):
                return self._term(Kind.UNKNOWN, value, self._samples)
            return self._copy(value)
        if isinstance(value, int | float) and not isinstance(value, bool):
            # As a count, `max(labels, 1)` stands for 0 in a batch without labels.
            is_floor = self._has_read_zero and value <= 1
            return self._term(Kind.NUMBER, value, 0 if is_floor else 1)
        return value

    def _copy(self, tensor: torch.Tensor) -> torch.Tensor:
        return tensor.clone() if self._keeps_graph else tensor.detach().clone()

    def _term(self, kind: Kind, value: torch.Tensor | float, weight: torch.Tensor | float) -> Term:
        calls = []
        frame: FrameType | None = sys._getframe()
        while frame and frame.f_code is not record.__code__:
            if not frame.f_globals.get("__name__", "").startswith(_NOT_THE_USERS):
                calls.append((frame.f_code.co_name, frame.f_lasti))
            frame = frame.f_back
        path = tuple(calls)
        if isinstance(value, torch.Tensor):
            value = self._copy(value)
        term = Term(kind, (path, self._visits[path]), value, weight)
        self._visits[path] += 1
        self._tape.terms.append(term)
        return term


def _flat(values: Any) -> list[torch.Tensor]:
    """List the tensors among a call's arguments. `leaves` would take longer than the call."""
    found = []
    for value in values:
        if isinstance(value, torch.Tensor):
            found.append(value)
        elif isinstance(value, list | tuple):
            found += _flat(value)
    return found


def _selects(name: str, args: tuple[Any, ...]) -> bool:
    if name == "__getitem__":
        return any(index.dtype is torch.bool for index in _flat(args[1:]))
    return name in _SELECTIONS or (name == "where" and len(args) == 1)


def _reduction(
    name: str, args: tuple[Any, ...], kwargs: Mapping[str, Any]
) -> tuple[Kind, torch.Tensor | float] | None:
    """Return the kind and the denominator of a call that gave one number, if they are known."""
    reduction = kwargs.get("reduction")  # torch's losses hand on their options by name
    if name in _SUMS or reduction == "sum":
        return Kind.SUM, 1
    if not args or name == "ctc_loss":
        return None
    first, weight = args[0], kwargs.get("weight")
    if name == "nanmean":
        return Kind.WEIGHTED_MEAN, (~first.isnan()).sum()
    if reduction == "batchmean":
        return Kind.MEAN, len(first)
    if reduction == "mean" and name in _TARGETS_AT:
        labels, ignored = args[_TARGETS_AT[name]], kwargs.get("ignore_index")
        if labels.is_floating_point():
            return Kind.MEAN, labels.numel()
        counted = labels != (IGNORED_LABEL if ignored is None else ignored)
        if weight is None:
            return Kind.LABEL_MEAN, counted.sum()
        weights = weight.detach().to(counted.device)[labels.long() * counted]
        return Kind.WEIGHTED_MEAN, (weights * counted).sum(dtype=torch.float64)
    if reduction == "mean" and name in ("mse_loss", "l1_loss") and weight is not None:
        return Kind.WEIGHTED_MEAN, weight.detach().sum()
    if name == "mean" or reduction == "mean":
        return Kind.MEAN, first.numel()
    return None
