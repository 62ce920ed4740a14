"""Lists that mean something else: mappings written with dashes, and decimals split at a comma."""

import itertools
import re

import yaml

from nnag.methods.catalogue import METHODS
from nnag.methods.own import CodeKind
from tuning.sweepfile.expressions import LONGEST
from tuning.sweepfile.keys import method_name
from tuning.sweepfile.mistakes import KeyPath, MistakeError

COMMA_ADVICE = "Inside [ ] or { } a comma separates values: write decimals with a point, as in 0.5."
_MAPPING, _NULL, _TEXT = (f"tag:yaml.org,2002:{kind}" for kind in ("map", "null", "str"))
_LABEL_KEYS = ("name", "label")
_METHOD_KEYS = ("method", *CodeKind)

_Pair = tuple[yaml.Node, yaml.Node]


def as_one_mapping(node: yaml.SequenceNode, path: KeyPath) -> yaml.MappingNode | None:
    """The mapping that a list of mappings stands for. Only first settings are such a list."""
    if path[:-1] == ("search", "first"):
        return None
    are_mappings = [isinstance(item, yaml.MappingNode) for item in node.value]
    if path == ("methods",) and any(are_mappings):
        return _mapping([pair for item in node.value for pair in _method_entries(item)])
    if are_mappings and all(are_mappings):
        return _mapping([pair for item in node.value for pair in item.value])
    return None


def _method_entries(item: yaml.Node) -> list[_Pair]:
    """The labels and spaces that one item of a list under `methods` gives."""
    if not isinstance(item, yaml.MappingNode):
        return [(item, yaml.ScalarNode(_NULL, ""))]
    pairs: list[_Pair] = item.value
    texts = {_word(key): value for key, value in pairs if _word(value)}
    if label := next((texts[key] for key in _LABEL_KEYS if key in texts), None):
        return [(label, _mapping([pair for pair in pairs if pair[1] is not label]))]
    if named := next((texts[key] for key in _METHOD_KEYS if key in texts), None):
        if pairs[0][1].tag != _NULL:
            name = named.value.rpartition(":")[2]  # of module:name
            return [(yaml.ScalarNode(_TEXT, name, named.start_mark), item)]
    elif any(method_name(_word(key)) in METHODS for key, _ in pairs[1:]):
        return pairs
    if len(pairs) > 1 and pairs[0][1].tag == _NULL and not any(map(_is_entry, pairs[1:])):
        return [(pairs[0][0], _mapping(pairs[1:]))]  # its keys are level with its label
    return pairs


def _is_entry(pair: _Pair) -> bool:
    space = pair[1].value if isinstance(pair[1], yaml.MappingNode) else []
    return any(_word(key) in _METHOD_KEYS for key, _ in space)


def _word(node: yaml.Node) -> str:
    is_text = isinstance(node, yaml.ScalarNode) and node.tag != _NULL
    return node.value[:LONGEST].strip().casefold() if is_text else ""


def _mapping(pairs: list[_Pair]) -> yaml.MappingNode:
    return yaml.MappingNode(_MAPPING, pairs)


def refuse_split_decimals(items: list[yaml.Node], path: KeyPath) -> None:
    """[0,5, 0,7] is four whole numbers to YAML, and surely two fractions to its writer."""
    if not all(isinstance(item, yaml.ScalarNode) and len(item.value) <= LONGEST for item in items):
        return
    pairs = list(itertools.pairwise(items))
    tight = [
        (left.value, right.value)
        for left, right in pairs
        if right.start_mark.index == left.end_mark.index + 1
    ]
    suspects = [pair for pair in tight if re.fullmatch(r"(.*[^\d.])?\d+,\d[^.]*", ",".join(pair))]
    if not suspects:
        return
    # Where no comma has a space after it, they all separate values, unless the digits say no.
    if len(tight) == len(pairs) and not any(";" in item.value for item in items):
        writes_points = any(re.search(r"\.\d|\de", item.value, re.IGNORECASE) for item in items)
        after_zero = [right for left, right in suspects if left == "0" and right != "0"]
        if (writes_points and len(items) > 2) or after_zero in ([], ["1"]):
            return
    raise MistakeError(
        path,
        f"'{','.join(suspects[0])}' is ambiguous. {COMMA_ADVICE} Put a space between two values.",
    )
