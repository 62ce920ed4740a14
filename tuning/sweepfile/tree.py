"""YAML to a tree of dicts, lists and text, with the line of each key."""

import functools
import re
from collections.abc import Mapping

import yaml

from nnag.methods.own import CodeKind
from tuning.sweepfile.keys import as_in_one_task, canonical_key, is_for_script
from tuning.sweepfile.lists import COMMA_ADVICE, as_one_mapping, refuse_split_decimals
from tuning.sweepfile.mistakes import KeyPath, Lines, MistakeError, check_limits
from tuning.sweepfile.script_values import marked_as_text
from tuning.sweepfile.syntax import compose, without_escapes

_DELIMITER = ("task", "delimiter")
_FILE_KEYS = ("data", "factory", "function", *CodeKind)
_RUN = ("task", "run")
_VERBATIM = (_RUN, ("task", "env"), ("task", "patterns"))  # their items are text, as it is typed


def read_tree(
    text: str,
    path: KeyPath,
    lines: Lines,
    *,
    typed: bool,
    sweep: Mapping[str, object] | None = None,
    is_stored: bool = False,
) -> object:
    """Read a whole sweep, or the value at `path`.

    `typed` says that a person wrote the text, and `sweep` is the tree that the value is for.
    `is_stored` says that the text was made from such a tree, so that its quotes mean nothing.
    """
    if as_in_one_task(path) == _DELIMITER and text.isspace():
        return text
    node = compose(text, path, lines, typed=typed)
    if node is None:
        return None
    tasks = (sweep or {}) if path else _tasks_of(node, lines)
    return _Converter(lines, tasks, is_stored=is_stored).convert(node, path, 1)


def _tasks_of(sweep: yaml.Node, lines: Lines) -> dict[str, object]:
    """Read `task` or `tasks` alone, since they say how the keys under `methods` are meant."""
    mapping = as_one_mapping(sweep, ()) if isinstance(sweep, yaml.SequenceNode) else sweep
    for key, value in mapping.value if isinstance(mapping, yaml.MappingNode) else ():
        name = key.value.strip().casefold() if isinstance(key, yaml.ScalarNode) else None
        if name in ("task", "tasks"):
            lines[name,] = key.start_mark.line + 1
            return {name: _Converter(lines, {}).convert(value, (name,), 2)}
    return {}


class _Converter:
    """Writes out the aliases, and counts what that gives."""

    def __init__(
        self, lines: Lines, sweep: Mapping[str, object], *, is_stored: bool = False
    ) -> None:
        self.lines, self.values, self.characters = lines, 0, 0
        self._of_script = functools.cache(lambda path: is_for_script(sweep, path))
        self._is_stored = is_stored

    def convert(self, node: yaml.Node, path: KeyPath, depth: int) -> object:
        self._count(depth)
        place = as_in_one_task(path)
        if isinstance(node, yaml.SequenceNode):
            self._check_items(node, depth)
            node = as_one_mapping(node, place) or node
        if isinstance(node, yaml.MappingNode):
            if place[:-1] in _VERBATIM and (name := _lone_key(node)):
                return f"{{{name}}}"  # a placeholder without quotes
            names_code = len(place) == 2 and _names_code(node)
            return self._mapping(node, path, depth, names_code=names_code)
        if isinstance(node, yaml.ScalarNode):
            return self._scalar(node, path)
        if place != _RUN:
            refuse_split_decimals(node.value, path)
        items = []
        for index, item in enumerate(node.value):
            self.lines[(*path, index)] = item.start_mark.line + 1
            items.append(self.convert(item, (*path, index), depth + 1))
        return items

    def _count(self, depth: int) -> None:
        self.values += 1
        check_limits(depth, self.values)

    def _check_items(self, node: yaml.SequenceNode, depth: int) -> None:
        """Before the mappings of a list are joined, since each may be an alias of a large one."""
        mappings = [item for item in node.value if isinstance(item, yaml.MappingNode)]
        self.values += sum(not each.value for each in mappings)
        check_limits(depth, self.values + sum(len(each.value) for each in mappings))

    def _text(self, node: yaml.ScalarNode) -> str:
        self.characters += len(node.value)
        check_limits(0, characters=self.characters)
        return _with_pairs_joined(node.value)

    def _scalar(self, node: yaml.ScalarNode, path: KeyPath) -> str | None:
        text = self._text(node)
        place = as_in_one_task(path)
        if place and place[-1] in _FILE_KEYS:
            text = _with_pairs_joined(without_escapes(node))
        if re.search("[\0\ud800-\udfff]", text):
            problem = "an escape in it, such as \\0, stands for no text. Use single quotes."
            raise MistakeError(path, problem)
        if place[:-1] in _VERBATIM:
            return text
        if node.tag.endswith(":null"):
            return None
        if place == _DELIMITER and not text.strip():
            return "|" if node.style == "|" else text  # to YAML, a bare | starts a block of text
        has_quotes = node.style and not self._is_stored
        if has_quotes and _is_value_of_parameter(place) and self._of_script(path[:2]):
            return marked_as_text(text.strip())
        return text.strip()

    def _mapping(
        self, node: yaml.MappingNode, path: KeyPath, depth: int, *, names_code: bool
    ) -> dict[str, object]:
        bases: list[dict[str, object]] = []
        own: dict[str, object] = {}
        of_script = self._of_script(path[:2])
        for key_node, value in node.value:
            line = key_node.start_mark.line + 1
            if not isinstance(key_node, yaml.ScalarNode):
                self.lines[path] = line
                raise MistakeError(path, "a key must be a plain name, not a list or a mapping.")
            if key_node.tag.endswith(":merge"):
                self.values += not value.value  # so that an empty one counts too
                for base in value.value if isinstance(value, yaml.SequenceNode) else [value]:
                    if not isinstance(base, yaml.MappingNode):
                        raise MistakeError(path, "<< takes a mapping, or a list of them.")
                    self._count(depth + 1)
                    bases.append(self._mapping(base, path, depth + 1, names_code=names_code))
                continue
            typed = self._text(key_node)
            key = canonical_key(typed, path, names_code=names_code, of_script=of_script)
            earlier, self.lines[(*path, key)] = self.lines.get((*path, key)), line
            if node.flow_style and re.match(r"\d", key) and value.value == "":
                raise MistakeError((*path, key), f"this is no key. {COMMA_ADVICE}")
            if key in own:
                raise MistakeError((*path, key), _given_twice(path, earlier))
            own[key] = self.convert(value, (*path, key), depth + 1)
        # A mapping's own keys win, and then those of its first base.
        return {key: value for each in (*reversed(bases), own) for key, value in each.items()}


def _is_value_of_parameter(path: KeyPath) -> bool:
    """Tell whether a path leads to a value or a choice, and not to a part of a range."""
    match [key for key in path if isinstance(key, str)]:
        case ["methods", _, _] | ["task", "params", _] | ["search", "first", _, _]:
            return True
    return False


def _lone_key(mapping: yaml.MappingNode) -> str | None:
    """Return the name in `{name}`, which YAML reads as a mapping whose one key has no value."""
    if len(mapping.value) != 1:
        return None
    [(key, value)] = mapping.value
    return key.value if isinstance(key, yaml.ScalarNode) and value.value == "" else None


def _with_pairs_joined(text: str) -> str:
    """JSON writes an emoji as two escapes, which YAML reads as two characters."""
    return text.encode("utf-16-le", "surrogatepass").decode("utf-16-le", "surrogatepass")


def _given_twice(parent: KeyPath, earlier: int | None) -> str:
    problem = f"this key is also on line {earlier}. Keep one."
    if parent == ("tasks",):
        return f"{problem} Each task has a label of its own, as in `a: {{kind: logistic}}`."
    if parent == ("methods",):
        return f"{problem} To run a method twice, give one a label, as in `a: {{method: sgd}}`."
    return problem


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
            keys = {key.value for key, _ in node.value if isinstance(key, yaml.ScalarNode)}
            if any(key.strip().casefold() in list(CodeKind) for key in keys):
                return True
    return False
