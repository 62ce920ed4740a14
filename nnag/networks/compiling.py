"""Run a model's training passes through `torch.compile`, with the same names and random draws."""

import sys
from collections.abc import Callable
from typing import Any

import torch
from torch import nn

from nnag.errors import InputError, shorten
from nnag.optim.internals import compiler_errors, is_compiled, wrap_calls


def compile_in_place(model: nn.Module, *, has_fixed_shapes: bool) -> None:
    """Compile the calls of a model that take gradients, unless its maker has compiled it.

    Scoring stays uncompiled, where a graph for each mode and batch size would not pay.
    """
    if is_compiled(model):
        return
    # Each seed has classes of its own, and so graphs of its own. Under a common limit, later seeds
    # would run uncompiled. So each has torch's usual limit to itself, and the process has none.
    torch.compiler.config.accumulated_recompile_limit = sys.maxsize
    options: dict[str, Any] = {
        "fallback_random": True,  # dropout draws what it would uncompiled
        "deterministic": torch.are_deterministic_algorithms_enabled(),
    }

    def wrapped(call: Callable[..., Any]) -> Callable[..., Any]:
        def forward(*args: Any, **kwargs: Any) -> Any:
            """Give the compiler a place to start, since it skips torch's own layers."""
            return call(*args, **kwargs)

        # Otherwise, which graph serves a batch depends on the sizes that came before a resume.
        dynamic = False if has_fixed_shapes else None
        compiled = torch.compile(  # type: ignore[call-overload]
            forward, dynamic=dynamic, options=options, isolate_recompiles=True
        )

        def either(*args: Any, **kwargs: Any) -> Any:
            try:
                return (compiled if torch.is_grad_enabled() else call)(*args, **kwargs)
            except compiler_errors() as error:
                raise _refusal(error) from error

        return either

    wrap_calls(model, wrapped)


def _refusal(error: BaseException) -> InputError:
    cause = shorten(" ".join(str(error).partition("\n\n")[0].split()), 300)
    return InputError(
        f"torch.compile has failed on this machine ({cause}). It needs a C++ compiler on each "
        "worker, and on a GPU also Triton. Install g++ there, or remove `task.compile`."
    )
