"""The registry of methods: each is a rule times a gradient source, with a default search space."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

from nnag.methods import rules
from nnag.methods.parameters import Value


class Source(StrEnum):
    FULL = "full"  # with optional Gaussian noise; on a network, a minibatch with that noise
    MINIBATCH = "minibatch"
    SVRG = "svrg"


@dataclass(frozen=True)
class Space:
    """Default ranges, in the sweep file's notation, and defaults for what is optional."""

    ranges: Mapping[str, Any]
    defaults: Mapping[str, Value] = field(default_factory=dict)

    @property
    def names(self) -> list[str]:
        return list({**self.ranges, **self.defaults})


@dataclass(frozen=True)
class Method:
    name: str
    rule: rules.Rule | None  # None: torch's own optimizer, for networks alone
    source: Source
    convex: Space | None = None
    network: Space | None = None


def _log(low: float | str, high: float | str) -> dict[str, Any]:
    return {"low": low, "high": high, "log": True}


_C = {"c": _log("0.01/sqrt(L)", "1/sqrt(L)")}
_ALPHA = {"alpha": {"low": 0.75, "high": 0.99}}
_NNAG = {**_C, **_ALPHA, "beta": _log(2, 300)}
_CONSTANT_STEP = {"lr": _log("0.001/L", "1/L")}
_DECAYING_STEP = {"lr": _log("0.01/L", "100/L"), "decay": {"low": 0, "high": 1}}
_NOISE = {"noise": 0.0}

# A network's L is a rough guess, so these fix b = beta/sqrt(L), on which the iterates depend.
_NETWORK_NNAG = {"c": _log(0.002, 0.2), **_ALPHA, "beta": _log("10*sqrt(L)", "300*sqrt(L)")}
_NETWORK_STEP = {"lr": _log(0.003, 0.5)}
_NETWORK = {"batch": 64, "weight_decay": 0.0}

_ROWS = (
    Method(
        "nnag",
        rules.NNAG,
        Source.FULL,
        Space(_NNAG, _NOISE),
        Space(_NETWORK_NNAG, _NETWORK | _NOISE),
    ),
    Method(
        "nnag+sgd",
        rules.NNAG,
        Source.MINIBATCH,
        Space(_NNAG, {"batch": 1}),
        Space(_NETWORK_NNAG, _NETWORK),
    ),
    Method(
        "nnag+svrg",
        rules.NNAG,
        Source.SVRG,
        Space(_NNAG, {"batch": 1, "restart": "epoch"}),
        Space(_NETWORK_NNAG | {"c": _log(0.0002, 0.05)}, {**_NETWORK, "restart": "epoch"}),
    ),
    Method("modified-nnag", rules.MODIFIED_NNAG, Source.FULL, Space(_C | _ALPHA, _NOISE)),
    Method("nag", rules.NAG, Source.FULL, Space(_CONSTANT_STEP, _NOISE)),
    Method(
        "sgd",
        rules.GRADIENT_DESCENT,
        Source.MINIBATCH,
        Space(_DECAYING_STEP, {"decay": 0.0, "batch": 1}),
        Space(_NETWORK_STEP, _NETWORK | {"decay": 0.0}),
    ),
    Method(
        "svrg",
        rules.GRADIENT_DESCENT,
        Source.SVRG,
        Space(_CONSTANT_STEP, {"decay": 0.0, "batch": 1}),
        Space(_NETWORK_STEP, _NETWORK | {"decay": 0.0}),
    ),
    Method(
        "perturbed-gd",
        rules.GRADIENT_DESCENT,
        Source.FULL,
        Space(_DECAYING_STEP, {"decay": 0.0} | _NOISE),
    ),
    Method("per-fe-c", rules.PER_FE_C, Source.FULL, Space(_C, _NOISE)),
    Method("rate-matching", rules.RATE_MATCHING, Source.FULL, Space(_CONSTANT_STEP, _NOISE)),
    Method(
        "perturbed-rate-matching",
        rules.PERTURBED_RATE_MATCHING,
        Source.FULL,
        Space(_CONSTANT_STEP, _NOISE),
    ),
    Method(
        "momentum",
        None,
        Source.MINIBATCH,
        network=Space(
            {"lr": _log(0.001, 0.2), "schedule": ["constant", "cosine"]},
            {**_NETWORK, "momentum": 0.9, "schedule": "constant"},
        ),
    ),
    Method(
        "adam",
        None,
        Source.MINIBATCH,
        network=Space({"lr": _log(0.0001, 0.02)}, {**_NETWORK, "schedule": "constant"}),
    ),
)
METHODS = {method.name: method for method in _ROWS}
