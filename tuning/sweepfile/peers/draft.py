"""A sweep on its way from another tool's form into ours, with notes on all that differs."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

from nnag.errors import listed, shorten
from nnag.methods.parameters import Value
from tuning.core.placeholders import NAME
from tuning.sweepfile.mistakes import KeyPath, MistakeError
from tuning.sweepfile.peers.ranges import size_of
from tuning.sweepfile.peers.reading import Keys
from tuning.sweepfile.schema import Sweep
from tuning.sweepfile.space import Dimension, Range

BLANK = "<fill in>"  # for what only the user knows
DIRECTIONS = {"minimize": "minimise", "maximize": "maximise"}
DEFAULT_TRIALS: int = Sweep.model_fields["trials"].default
HOW_TO_REPORT = (
    'The script must print its score as a line of JSON, such as {"loss": 0.31}, or call '
    "nnag.report(loss=0.31)."
)
# Names that a sweep file takes for its own.
_RESERVED = re.compile(r"seeds$|(task|training)\.")

Space = dict[str, Dimension]


@dataclass
class Draft:
    """The keys of a sweep file for a script."""

    run: list[str] = field(default_factory=list)
    objective: str = BLANK
    direction: str = BLANK
    name: str | None = None
    trials: int | None = None
    search: dict[str, object] = field(default_factory=dict)
    spaces: dict[str, Space] = field(default_factory=dict)  # by label, under the tool's own names
    notes: list[str] = field(default_factory=list)
    _names: dict[str, str] = field(default_factory=dict)

    def note(self, path: KeyPath, text: str) -> None:
        """Tell the user of something at one key of their file."""
        place = shorten(".".join(map(str, path)), 120)
        self.notes.append(f"{place}: {text}" if path else text)

    def note_rest(self, keys: Keys) -> None:
        """Tell the user of the keys that nothing has used."""
        if unused := [key for key, value in keys.rest.items() if value is not None]:
            self.note(keys.path, f"Not carried over: {listed(unused, most=len(unused))}.")

    def choices(self, path: KeyPath, values: Iterable[object]) -> tuple[Value, ...]:
        """Return values as choices. All but numbers and flags become text, as by `str`."""
        given = [each if _is_plain(each) else str(each) for each in values]
        distinct = {repr(each): each for each in given}
        if len(distinct) < len(given):
            self.note(path, "A value that is listed twice now counts once.")
        return tuple(distinct.values())  # type: ignore[arg-type]

    def name_of(self, theirs: str) -> str:
        """Return what a parameter is called in our file."""
        if theirs not in self._names:
            name = theirs.lstrip("+~")
            if _RESERVED.match(name) or not NAME.fullmatch(name):
                name = re.sub(r"[^\w-]", "_", name) + ("" if "." in name else "_")
            if name != theirs:
                name = self._unused(name)
            self._names[theirs] = name
            if name != theirs:
                self.note((theirs,), f"It is called {name} here. The script gets its old name.")
            if theirs == "seed" and any(size_of(s[theirs]) != 1 for s in self.spaces.values()):
                self.note(
                    (theirs,),
                    "A search would pick the luckiest seed. To average over seeds, remove it, "
                    "write {seed} in task.run, and set `seeds`.",
                )
        return self._names[theirs]

    def rename(self, theirs: str, why: str) -> None:
        """Give another name to a parameter that the command does not pass."""
        name = self._names[theirs] = self._unused(theirs)
        self.note((theirs,), f"It is called {name} here and in nnag.trial().params, {why}.")

    def _unused(self, name: str) -> str:
        taken = {*self._names.values(), *(key for each in self.spaces.values() for key in each)}
        while name in taken:
            name += "_"
        return name

    def placeholder(self, theirs: str) -> str:
        """Return what stands for a parameter's value in the command."""
        return f"{{{self.name_of(theirs)}}}"

    def search_grid(self, path: KeyPath, most_trials: int | None) -> None:
        """Have every combination tried, or only so many. The parameters lie under `path`."""
        [space] = self.spaces.values()
        sizes = []
        for name, dimension in space.items():
            if (size := size_of(dimension)) is None:
                problem = "a grid cannot try every number of a range. Give it values or a step."
                raise MistakeError((*path, name), problem)
            if isinstance(dimension, Range):
                space[name] = replace(dimension, points=size)
            sizes.append(size)
        self.search["sampler"] = "grid"
        self.trials = min(math.prod(sizes), most_trials or math.prod(sizes))
        if self.trials < math.prod(sizes):
            self.note((), f"Only {self.trials} of the grid's settings run, and nnag draws which.")


def literal(text: str) -> str:
    """Return text for the command, in which no brace is taken for a placeholder."""
    return re.sub(rf"\{{{NAME.pattern}\}}", r"{\g<0>}", text)


def _is_plain(value: object) -> bool:
    return isinstance(value, int) or (isinstance(value, float) and math.isfinite(value))
