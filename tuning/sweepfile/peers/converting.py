"""Turn another tool's file into the text of a sweep file, and check that it reads as meant."""

import sys
import textwrap
from dataclasses import dataclass
from pathlib import Path

import yaml

from nnag.data.text import decode
from nnag.errors import InputError, shorten
from tuning.core.terminal import visible_line
from tuning.sweepfile.document import Document
from tuning.sweepfile.loading import checked_task
from tuning.sweepfile.mistakes import MOST_BYTES, MistakeError
from tuning.sweepfile.peers.draft import BLANK, Draft
from tuning.sweepfile.peers.reading import read_typed
from tuning.sweepfile.peers.recognition import PEERS, blanks_in, peer_of
from tuning.sweepfile.script_entries import names_method
from tuning.sweepfile.space import Dimension, Range


@dataclass(frozen=True)
class Conversion:
    """A sweep file that was made from another tool's."""

    origin: str  # such as "a W&B sweep"
    text: str  # which begins with the notes, as comments
    notes: list[str]  # on all that was dropped or changed
    blanks: list[str]  # the keys that the user must fill in


def convert_file(source: Path) -> Conversion:
    """Convert a W&B sweep, a Hydra config or an AlgoPerf search space. Raises InputError."""
    document = Document(str(source))
    try:
        content = read_typed(_text_of(source), document.lines)
        if not (peer := peer_of(content)):
            forms = ", ".join(each.name for each in PEERS)
            raise MistakeError((), f"it has none of the forms that nnag converts: {forms}.")
        draft = peer.convert(content)
    except MistakeError as mistake:
        raise document.explain(mistake) from None
    _keep_entries_plain(draft)
    tree = _tree_of(draft)
    notes = [visible_line(note) for note in draft.notes + _misreadings(draft, tree)]
    comments = [f"# Converted from {visible_line(source.name)}, {peer.name}."]
    for note in notes:
        comments += textwrap.wrap(note, 100, initial_indent="# - ", subsequent_indent="#   ")
    blanks = [".".join(key for key in path if isinstance(key, str)) for path in blanks_in(tree)]
    text = "\n".join([*comments, _as_yaml(tree)])
    return Conversion(peer.name, text, notes, list(dict.fromkeys(blanks)))


def _text_of(source: Path) -> str:
    try:
        with source.open("rb") as stream:
            data = stream.read(MOST_BYTES + 1)
        if len(data) > MOST_BYTES:
            raise InputError(f"it is over the limit of {MOST_BYTES:,} bytes for a sweep file.")
        return decode(data)
    except (InputError, OSError) as error:
        raise MistakeError((), str(getattr(error, "strerror", error))) from None


def _keep_entries_plain(draft: Draft) -> None:
    """Rename a parameter such as `method: sgd`, where it would have nnag build the optimizer."""
    for space in draft.spaces.values():
        for name, dimension in space.items():
            if names_method("", {draft.name_of(name): _entry_of(dimension)}, draft.run):
                draft.rename(name, "since it would otherwise name an optimizer for nnag to build")


def _tree_of(draft: Draft) -> dict[str, object]:
    task = {
        "kind": "command",
        "run": draft.run,
        "objective": draft.objective,
        "direction": draft.direction,
    }
    methods = {
        label: {draft.name_of(name): _entry_of(dimension) for name, dimension in space.items()}
        for label, space in draft.spaces.items()
    }
    keys = {"name": draft.name, "task": task, "trials": draft.trials, "search": draft.search}
    return {key: value for key, value in keys.items() if value} | {"methods": methods}


def _entry_of(dimension: Dimension) -> object:
    if not isinstance(dimension, Range):
        return dimension[0] if len(dimension) == 1 else list(dimension)
    options = {
        "log": dimension.log,
        "integer": dimension.whole,
        "step": dimension.step,
        "points": dimension.points,
    }
    return {"low": dimension.low, "high": dimension.high} | {k: v for k, v in options.items() if v}


class _Dumper(yaml.SafeDumper):
    """Gives each parameter a line, and writes its range or its choices on that line."""

    _is_in_range = False

    def represent_data(self, data: object) -> yaml.Node:
        if isinstance(data, dict):
            self._is_in_range = isinstance(data.get("low"), int | float)
            node = self.represent_mapping("tag:yaml.org,2002:map", data, self._is_in_range)
            self._is_in_range = False
            return node
        if isinstance(data, list):
            return self.represent_sequence("tag:yaml.org,2002:seq", data, flow_style=True)
        if isinstance(data, bool) and not self._is_in_range:
            # A script gets a choice as it is typed, and the other tools give it True, not true.
            return self.represent_scalar("tag:yaml.org,2002:bool", str(data))
        return super().represent_data(data)


def _as_yaml(tree: dict[str, object]) -> str:
    return yaml.dump(tree, Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=sys.maxsize)


def _misreadings(draft: Draft, tree: dict[str, object]) -> list[str]:
    """Load the sweep as `nnag check` will, and describe each value that does not arrive."""
    text = _as_yaml(tree).replace(f"direction: {BLANK}", "direction: minimise")
    try:
        document = Document.from_yaml(text.replace(BLANK, "blank"), "the sweep")
        document.lines.clear()  # the notes will move them
        document.expand_short_forms()
        loaded = checked_task(document, Path.cwd()).spaces(smoothness=None)
    except InputError as error:
        return [f"Mend this before you run it. In {line}" for line in str(error).splitlines()]
    notes = []
    for space, read in zip(draft.spaces.values(), loaded, strict=True):
        found = {name: (value,) for name, value in read.fixed.items()} | dict(read.searched)
        for theirs, meant in space.items():
            name = draft.name_of(theirs)
            if meant != (BLANK,) and not _arrives(meant, found.get(name, ())):
                notes.append(
                    f"{name}: nnag reads {shorten(repr(_entry_of(meant)), 200)} as "
                    f"{shorten(repr(_entry_of(found.get(name, ()))), 200)}."
                )
    return notes


def _arrives(meant: Dimension, read: Dimension) -> bool:
    if isinstance(meant, Range) or isinstance(read, Range):
        return meant == read
    # Text that is read as a number or a flag still reaches the script as it is typed.
    pairs = zip(meant, read, strict=False)
    return len(meant) == len(read) and all(a == b or not isinstance(b, str) for a, b in pairs)
