"""YAML to a plain tree that remembers each key's line. Scalars stay text at this stage."""

import itertools
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import yaml

from nnag.errors import InputError, shorten
from nnag.methods.budget import Unit
from nnag.methods.catalogue import METHODS
from nnag.methods.own import CodeKind

MOST_BYTES = 1_000_000
DEEPEST = 20
MOST_VALUES = 100_000  # with every alias written out

KeyPath = tuple[str | int, ...]
_OTHER_NAMES = {
    "α": "alpha",
    "β": "beta",
    "batch_size": "batch",
    "learning_rate": "lr",
    "step": "lr",
}
# Beside the user's optimizer or rule, any other key is an argument's name, and stays as typed.
_NNAGS_KEYS = (*CodeKind, "source", "batch", "noise", "sampling", "schedule", "warmup")
_YAML_ADVICE = "Check the indentation, the brackets and the space after each colon."
_COMMA_ADVICE = (
    "Inside [ ] or { } a comma separates values: write decimals with a point, as in 0.5."
)


class MistakeError(InputError):
    """A mistake at one key. `Document.explain` adds the file and the line."""

    def __init__(self, path: KeyPath, problem: str) -> None:
        super().__init__(problem)
        self.path = path


@dataclass
class Document:
    """A sweep as it was written, and the line of each key for error messages."""

    source: str
    tree: Any = None
    lines: dict[KeyPath, int | None] = field(default_factory=dict)  # None: from --set

    @classmethod
    def from_yaml(cls, text: str, source: str) -> "Document":
        """`source` is what messages call the text, such as its file's name."""
        document = cls(source)
        try:
            document.tree = _Reader(document.lines).read(text, ())
        except MistakeError as mistake:
            raise document.explain(mistake) from None
        return document

    @classmethod
    def from_python(cls, content: object, source: str) -> "Document":
        """From dicts and lists, which are read as their YAML would be."""
        document = cls.from_yaml(_as_yaml(content), source)
        document.lines.clear()
        return document

    def explain(self, *mistakes: MistakeError) -> InputError:
        """The error for the user, with each mistake's file, line and key."""
        return InputError("\n".join(f"{self._place(each.path)}: {each}" for each in mistakes))

    def override(self, dotted: str, value: object) -> None:
        """Set one key. A string is read as YAML."""
        self.expand_short_forms()
        path: KeyPath = ()
        holder = self.tree
        for part in dotted.split("."):
            names_code = isinstance(holder, dict) and any(kind in holder for kind in CodeKind)
            path += (_canonical_key(part, path, names_code=names_code),)
            holder = holder.get(path[-1]) if isinstance(holder, dict) else None
        try:
            parsed = _Reader({}).read(value if isinstance(value, str) else _as_yaml(value), path)
        except MistakeError as mistake:
            raise InputError(f"--set {dotted}: {mistake}") from None
        holder = self.tree
        for key in path[:-1]:
            if not isinstance(holder.get(key), dict):
                holder[key] = {}
            holder = holder[key]
        if path[:-1] == ("budget",) and path[-1] in list(Unit):
            holder.clear()  # a budget has one unit
        holder[path[-1]] = parsed
        self.lines = {at: line for at, line in self.lines.items() if at[: len(path)] != path}
        self.lines[path] = None

    def expand_short_forms(self) -> None:
        """`task: logistic`, and `methods` as one name or a list of them."""
        task, methods = self.tree.get("task"), self.tree.get("methods")
        if isinstance(task, str):
            self.tree["task"] = {"kind": task}
        if isinstance(methods, str | list):
            names = [
                method_name(str(name))
                for name in ([methods] if isinstance(methods, str) else methods)
            ]
            if len(set(names)) < len(names):
                problem = "a method is listed twice. To run two, label them: `a: {method: sgd}`."
                raise self.explain(MistakeError(("methods",), problem))
            self.tree["methods"] = dict.fromkeys(names)

    def _place(self, path: KeyPath) -> str:
        known = next((path[:n] for n in range(len(path), -1, -1) if path[:n] in self.lines), None)
        place = self.source
        if known is not None:
            place = f"{place}, line {self.lines[known]}" if self.lines[known] else "--set"
        return f"{place}: {shorten('.'.join(map(str, path)), 120)}" if path else place


def method_name(text: str) -> str:
    """A method's name as the catalogue spells it, however it was typed."""
    return re.sub(r"[\s_]+", "-", re.sub(r"\s*\+\s*", "+", text.strip().casefold()))


def _canonical_key(key: str, parent: KeyPath, *, names_code: bool) -> str:
    """`names_code` says that the mapping at `parent` has an `optimizer` or a `rule`."""
    if parent == ("methods",):  # a method's name, or the user's own label for one
        return method_name(key) if method_name(key) in METHODS else key.strip()
    folded = re.sub(r"[\s-]+", "_", key.strip().casefold())
    if names_code and len(parent) == 2 and parent[0] == "methods":
        return folded if folded in _NNAGS_KEYS else key.strip()
    return _OTHER_NAMES.get(folded, folded)


def _names_code(mapping: yaml.MappingNode) -> bool:
    """Whether it has an `optimizer` or a `rule`, of its own or merged in."""
    waiting: list[yaml.Node] = [mapping]
    seen = set()  # aliases can repeat a node, or lead back to it
    while waiting:
        node = waiting.pop()
        if node in seen:
            continue
        seen.add(node)
        if isinstance(node, yaml.SequenceNode):
            waiting += node.value
        elif isinstance(node, yaml.MappingNode):
            waiting += [value for key, value in node.value if key.tag.endswith(":merge")]
            keys = [key.value for key, _ in node.value if isinstance(key, yaml.ScalarNode)]
            if any(key.strip().casefold() in list(CodeKind) for key in keys):
                return True
    return False


class _Dumper(yaml.SafeDumper):
    """Also writes paths, other mappings, ranges and NumPy's values."""

    def represent_other(self, value: object) -> yaml.Node:
        if isinstance(value, Mapping):
            return self.represent_data(dict(value))
        if isinstance(value, os.PathLike):
            return self.represent_data(os.fspath(value))
        if isinstance(value, range):
            return self.represent_data(list(value))
        if hasattr(value, "tolist"):
            return self.represent_data(value.tolist())
        raise InputError(
            f"A sweep holds text, numbers, lists and dicts, not {shorten(repr(value))}. Name a "
            "class or a function as module:name, or as __main__:name if this script defines it."
        )


_Dumper.add_multi_representer(object, _Dumper.represent_other)


def _as_yaml(content: object) -> str:
    return yaml.dump(content, Dumper=_Dumper, sort_keys=False, allow_unicode=True)


class _Loader(yaml.SafeLoader):
    depth = 0
    nodes = 0

    def compose_node(self, parent: yaml.Node | None, index: int) -> yaml.Node | None:
        self.depth, self.nodes = self.depth + 1, self.nodes + 1
        _check_limits(self.depth, self.nodes)
        node = super().compose_node(parent, index)
        self.depth -= 1
        return node

    def fetch_flow_collection_start(self, token_class: type) -> None:
        _check_limits(self.flow_level, 0)  # the scanner runs ahead, at a cost quadratic in depth
        super().fetch_flow_collection_start(token_class)


def _check_limits(depth: int, values: int) -> None:
    if depth > DEEPEST:
        raise MistakeError((), f"it is nested deeper than the limit of {DEEPEST} levels.")
    if values > MOST_VALUES:
        raise MistakeError((), f"it holds over {MOST_VALUES:,} values, with aliases written out.")


class _Reader:
    def __init__(self, lines: dict[KeyPath, int | None]) -> None:
        self.lines, self.values = lines, 0

    def read(self, text: str, path: KeyPath) -> object:
        # Word processors and web pages put in these spaces and quotes.
        text = re.sub(r"[ \t]+$", "", text.replace("\u00a0", " "), flags=re.MULTILINE)
        text = re.sub(r"(?<=\S)[ ]*\t[ \t]*", " ", text)
        text = re.sub(r"(?<=[\s\[{,])[“‘„]([^\n\"“”‘’]*)[”’“]", r'"\1"', text)
        try:
            node = yaml.compose(text, _Loader)
        except yaml.MarkedYAMLError as error:
            mark = error.context_mark if "stream end" in str(error.problem) else error.problem_mark
            self.lines[path] = mark.line + 1 if mark else 1
            advice = "Indent with spaces." if "\\t" in str(error.problem) else _YAML_ADVICE
            raise MistakeError(
                path, f"this is not valid YAML ({error.problem}). {advice}"
            ) from None
        except MistakeError:
            raise
        except (yaml.YAMLError, ValueError, OverflowError):
            raise MistakeError(path, "it holds a character that YAML does not allow.") from None
        return None if node is None else self._convert(node, path, 1)

    def _count(self, depth: int) -> None:
        self.values += 1
        _check_limits(depth, self.values)

    def _convert(self, node: yaml.Node, path: KeyPath, depth: int) -> object:
        self._count(depth)
        if isinstance(node, yaml.MappingNode):
            return self._mapping(node, path, depth, names_code=len(path) == 2 and _names_code(node))
        if isinstance(node, yaml.SequenceNode):
            _refuse_split_decimals(node.value, path)
            items = []
            for index, item in enumerate(node.value):
                self.lines[(*path, index)] = item.start_mark.line + 1
                items.append(self._convert(item, (*path, index), depth + 1))
            return items
        if re.search("[\0\ud800-\udfff]", node.value):
            raise MistakeError(path, "it holds a character that is not text.")
        return None if node.tag.endswith(":null") else node.value.strip()

    def _mapping(
        self, node: yaml.MappingNode, path: KeyPath, depth: int, *, names_code: bool
    ) -> dict[str, object]:
        merged: dict[str, object] = {}
        own: dict[str, object] = {}
        for key_node, value in node.value:
            line = key_node.start_mark.line + 1
            if not isinstance(key_node, yaml.ScalarNode):
                self.lines[path] = line
                raise MistakeError(path, "a key must be a plain name.")
            if key_node.tag.endswith(":merge"):
                for base in value.value if isinstance(value, yaml.SequenceNode) else [value]:
                    if not isinstance(base, yaml.MappingNode):
                        raise MistakeError(path, "<< takes a mapping, or a list of them.")
                    self._count(depth + 1)
                    merged = self._mapping(base, path, depth + 1, names_code=names_code) | merged
                continue
            key = _canonical_key(key_node.value, path, names_code=names_code)
            earlier, self.lines[(*path, key)] = self.lines.get((*path, key)), line
            if node.flow_style and re.match(r"\d", key) and value.value == "":
                raise MistakeError((*path, key), f"this is no key. {_COMMA_ADVICE}")
            if key in own:
                raise MistakeError((*path, key), f"this key is also on line {earlier}. Keep one.")
            own[key] = self._convert(value, (*path, key), depth + 1)
        return merged | own


def _refuse_split_decimals(items: list[yaml.Node], path: KeyPath) -> None:
    """[0,5, 0,7] is four whole numbers to YAML, and surely two fractions to its writer."""
    if not all(isinstance(item, yaml.ScalarNode) for item in items):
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
        f"'{','.join(suspects[0])}' is ambiguous. {_COMMA_ADVICE} Put a space between two values.",
    )
