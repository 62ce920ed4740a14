"""The one spelling of each key and of each method's name, however it was typed."""

import re

from nnag.methods.catalogue import METHODS
from nnag.methods.extras import TASK
from nnag.methods.own import CodeKind
from tuning.sweepfile.mistakes import KeyPath

_OTHER_NAMES = {
    "α": "alpha",
    "β": "beta",
    "batch_size": "batch",
    "learning_rate": "lr",
    "step": "lr",
    "sep": "delimiter",
    "separator": "delimiter",
}
# Beside the user's optimizer or rule, any other key is an argument's name, and stays as typed.
_NNAGS_KEYS = (*CodeKind, "source", "batch", "noise", "sampling", "schedule", "warmup")


def method_name(text: str) -> str:
    """A method's name as the catalogue spells it."""
    return re.sub(r"[\s_]+", "-", "+".join(part.strip() for part in text.casefold().split("+")))


def canonical_key(key: str, parent: KeyPath, *, names_code: bool) -> str:
    """`names_code` says that the mapping at `parent` has an `optimizer` or a `rule`."""
    if parent in (("methods",), ("search", "first")):  # a method's name, or a label for one
        return method_name(key) if method_name(key) in METHODS else key.strip()
    if parent[:2] == ("search", "first"):  # its label's entry says how it is meant
        return key.strip()
    if parent == ("task", "params") or key.startswith(TASK):  # an argument of the model
        return key.strip()
    folded = re.sub(r"[\s-]+", "_", key.strip().casefold())
    if names_code and len(parent) == 2 and parent[0] == "methods":
        return folded if folded in _NNAGS_KEYS else key.strip()
    is_in_range = len(parent) > (1 if parent[:1] == ("training",) else 2)
    if is_in_range:  # where `step` is not `lr`
        return folded
    return _OTHER_NAMES.get(folded, folded)
