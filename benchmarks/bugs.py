"""Bugs to plant in nnag's own source, for the verifier to find. The tests plant them too."""

import ast
import contextlib
import inspect
import textwrap
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from types import CodeType
from typing import Any

from nnag.convex import rule_run
from nnag.convex.kernel import kernel_for
from nnag.methods.rule import Factors
from nnag.networks.learner import Learner
from nnag.optim import optimizers
from nnag.optim.loop import OptimizerLoop


@dataclass(frozen=True)
class Edit:
    """A change to the text of one function."""

    function: Callable[..., Any]
    old: str
    new: str


@contextlib.contextmanager
def planted(*edits: Edit) -> Iterator[None]:
    """Within this, each function runs as if its file had been edited."""
    with contextlib.ExitStack() as stack:
        for edit in edits:
            function = inspect.unwrap(edit.function)
            source = textwrap.dedent(inspect.getsource(function))
            assert source.count(edit.old) == 1, f"{function.__name__} no longer has {edit.old!r}"
            # Numba must not store a kernel with a bug, nor load the sound one in its place.
            source = source.replace(edit.old, edit.new).replace("cache=True", "cache=False")
            module = compile(ast.parse(source), "<planted>", "exec")
            [code] = (each for each in module.co_consts if isinstance(each, CodeType))
            stack.callback(setattr, function, "__code__", function.__code__)
            function.__code__ = code
            if forget := getattr(edit.function, "cache_clear", None):  # a kernel's maker
                forget()
                stack.callback(forget)
        yield


@dataclass(frozen=True)
class Bug:
    """One mistake, as it would be made on the convex path and on a network's."""

    name: str
    convex: Edit | None = None
    network: Edit | None = None
    in_update: bool = True  # and not in the gradient that the update is given
    svrg_only: bool = False


def _in_coefficients(name: str, statement: str) -> Bug:
    """`statement` runs on r, h and w, just after they have been worked out."""

    def after(function: Callable[..., Any], text: str) -> Edit:
        return Edit(function, text, f"{text}; {statement}")

    return Bug(
        name,
        after(Factors.at, "r, h, w = self._coefficients(k)"),
        after(optimizers._BuiltInRule._factors, "self._names, values, k)"),
    )


_UPDATE = optimizers._Recurrence._update
_KERNEL_GRADIENT = "g = sampled + here * l2"

BUGS = [
    _in_coefficients("no momentum", "r = 0 * r"),
    _in_coefficients("h halved", "h = h / 2"),
    _in_coefficients("h = 0", "h = 0 * h"),
    _in_coefficients("w halved", "w = w / 2"),
    _in_coefficients("w doubled", "w = 2 * w"),
    _in_coefficients("never moves", "h, w = 0 * h, 0 * w"),
    _in_coefficients("h off by 1%", "h = 1.01 * h"),
    _in_coefficients("w off by 1%", "w = 1.01 * w"),
    Bug(
        "k off by one",
        Edit(Factors.at, "self._coefficients(k)", "self._coefficients(k + (k > 0))"),
        Edit(_UPDATE, "self._factors(group, k)", "self._factors(group, k + 1)"),
    ),
    Bug(
        "h off by 1% from step 1,000",
        Edit(
            rule_run._FactorFeed._next_block,
            "step[1:]",
            "(step + step * (draws >= 1000) / 100)[1:]",
        ),
    ),
    Bug(
        "x moves towards the old v",
        Edit(kernel_for, "mix * (ahead - here)", "mix * (behind - here)"),
        Edit(_UPDATE, "lerp_(x, v, mix)", "lerp_(x, torch._foreach_add(v, g, alpha=pending), mix)"),
    ),
    Bug(
        "the last coordinate's v is not kept",
        Edit(
            kernel_for,
            "store(state, x + v + feature, ahead)",
            "store(state, x + v + feature, behind if feature == features - 1 else ahead)",
        ),
    ),
    Bug(
        "a missed restart",
        Edit(rule_run._FactorFeed._next_block, "(draws, period)", "(draws, self.last_draw)"),
        Edit(OptimizerLoop.step, "self.optimizer.restart()", "pass"),
        svrg_only=True,
    ),
    Bug(
        "a restart drops the pending w",
        Edit(rule_run._FactorFeed._next_block, "w[:-1]", "w[:-1] * (k[1:] > 1)"),
        Edit(optimizers._Recurrence.restart, '["step"] = 0', '["step"] = state["pending"] = 0'),
        svrg_only=True,
    ),
    Bug("weight decay is left out", network=Edit(_UPDATE, "g = decayed", "pass")),
    Bug(
        "a resume loses the optimizer's state",
        network=Edit(
            Learner.load_state_dict, 'state["optimizer"]', "self.loop.optimizer.state_dict()"
        ),
    ),
    Bug(
        "a stale SVRG snapshot",
        Edit(rule_run._FactorFeed.advance, "self.draws % every == 0", "self.draws == 0"),
        in_update=False,
        svrg_only=True,
    ),
    Bug(
        "a gradient biased by 0.1",
        Edit(kernel_for, _KERNEL_GRADIENT, f"{_KERNEL_GRADIENT} + 0.1"),
        in_update=False,
    ),
    Bug(
        "a gradient twice too long",
        Edit(kernel_for, "share = 1 / batch", "share = 2 / batch"),
        in_update=False,
    ),
    Bug(
        "half of the rows are never drawn",
        Edit(kernel_for, "position, samples,", "position, samples // 2,"),
        in_update=False,
    ),
]
