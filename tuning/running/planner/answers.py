"""What comes back from the process that was asked for a plan."""

import io
import pickle
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import cloudpickle
import numpy as np

from nnag.errors import InputError
from tuning.core.errors import SweepError
from tuning.planning.plan import Plan
from tuning.usercode.faults import describe_exception, lacks_file


@dataclass(frozen=True)
class PackedPlan:
    """A plan as bytes, which the driver can unpack without a GPU."""

    pickled: bytes
    buffers: list[np.ndarray]  # its large arrays, which Ray then need not copy

    @classmethod
    def of(cls, plan: Plan) -> Self:
        """Pickle a plan. The task's own objects are bytes already, and the optimizers become so."""
        optimizers = [
            own.code
            for own in plan.own_methods.values()
            if own.space.method.optimizer and own.space.method.optimizer.rehearsed
        ]

        class Sealing(cloudpickle.Pickler):
            def reducer_override(self, value: Any) -> Any:
                if any(value is code for code in optimizers):
                    return _Sealed, (cloudpickle.dumps(value),)
                return super().reducer_override(value)

        file, buffers = io.BytesIO(), list[pickle.PickleBuffer]()
        Sealing(file, protocol=5, buffer_callback=buffers.append).dump(plan)
        return cls(file.getvalue(), [np.frombuffer(each.raw(), np.uint8) for each in buffers])

    def unpack(self) -> Plan:
        """Return the plan, in memory of its own, so that Ray's store is free for the workers."""
        return pickle.loads(self.pickled, buffers=map(np.array, self.buffers))


class _Sealed:
    """An optimizer's code, which the driver passes on to the workers without importing it."""

    def __init__(self, pickled: bytes) -> None:
        self._pickled = pickled

    def __reduce__(self) -> tuple[Callable[[bytes], object], tuple[bytes]]:
        return pickle.loads, (self._pickled,)


@dataclass(frozen=True)
class Refusal:
    """The error that planning has raised, with what the driver needs to know of its causes."""

    message: str
    is_bad_input: bool
    lacks_file: bool
    is_from_code: bool  # the user's code or a library has raised, and not a check of nnag's

    @classmethod
    def of(cls, error: Exception) -> Self:
        """Describe an error, whose causes need not be picklable."""
        is_worded = isinstance(error, InputError | SweepError)
        message = str(error) if is_worded else f"Planning has failed: {describe_exception(error)}"
        is_bad_input = isinstance(error, InputError | OSError)
        return cls(message, is_bad_input, lacks_file(error), is_from_code(error))

    def as_error(self) -> Exception:
        """Return an error that reads as the original did, also to `lacks_file`."""
        error = InputError(self.message) if self.is_bad_input else SweepError(self.message)
        if self.is_from_code:
            error.__cause__ = FileNotFoundError() if self.lacks_file else RuntimeError()
        return error


@dataclass(frozen=True)
class NotTried:
    """The code could not be tried there, for a reason that need not be the code's."""

    reason: str
    refusal: Refusal | None = None  # to report if it fails in another place too


Answer = PackedPlan | Refusal | NotTried


def causes_of(error: BaseException | None) -> list[BaseException]:
    """List an error, and each that it was raised from."""
    return [error, *causes_of(error.__cause__)] if error else []


def is_from_code(error: BaseException) -> bool:
    """Tell whether an error goes back to one that is not nnag's own."""
    return not all(isinstance(each, InputError) for each in causes_of(error))
