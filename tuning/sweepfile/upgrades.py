"""Bring a sweep that any version has stored into today's form.

All that is known of earlier forms of a sweep's definition and document is in this file.
"""

import copy
import hashlib
import os
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Any

from nnag.data.options import CENTRED
from nnag.methods.catalogue import METHODS
from tuning.sweepfile.expressions import evaluate
from tuning.sweepfile.keys import method_name

if TYPE_CHECKING:  # SQLAlchemy is slow to import
    from tuning.storage.store import StoredSweep


class Convention(StrEnum):
    """An earlier way to run a task that was not wrong. A sweep that began with it keeps it."""

    # Before 0.8, `standardize` centred no column of sparse data.
    UNCENTRED = "uncentred"
    # Before 0.4, a factory's data sets were read once, without their loaders. The error was the
    # loss wherever the outputs had no axis of classes.
    PLAIN_PROBLEM = "plain-problem"
    # Before 0.9, a network was scored at the end of each epoch, and nowhere else.
    MARKS_ARE_EPOCHS = "marks-are-epochs"


# Two entries of a problem's `handling`, for loaders that `PLAIN_PROBLEM` cannot do justice to.
FOLLOWING_SAMPLER = "following a loader's sampler"
USING_COLLATE_FN = "using a loader's collate_fn"

# What earlier versions got wrong, by the entry of `handling` that corrects it.
_FLAWS_BEFORE_0_9 = {
    "taking the objective of the whole validation set": (
        "averaged the objective over the validation batches, so it depended on their size"
    ),
    "giving the objective y_true first": "gave the objective's metric the outputs as y_true",
}
_FLAWS_BEFORE_0_4 = {
    FOLLOWING_SAMPLER: "ignored a loader's sampler, and took the loader's whole data set",
    USING_COLLATE_FN: "ignored a loader's collate_fn",
    "training the loss's own weights": "left the loss's own weights untrained",
    "keeping layers in evaluation mode": "put layers that came in evaluation mode in training mode",
    "reading the error from what the loss counts": (
        "took the error from the arg max of the outputs, which does not fit this loss"
    ),
}

# The built-in sweeps' editions before 0.6, whose stores did not note them.
_EDITIONS_BEFORE_0_6 = {
    "cifar10": "68077963",
    "cifar10-paper": "b095948d",
    "counterexample": "c5c9e217",
    "logistic": "b238111d",
    "logistic-noisy": "dd66d185",
    "quickstart": "caf44207",
}

# Version 0.1 straightened these wherever they stood, except at the very start of a `--set` value.
_CURLY_QUOTES = re.compile(r"(?<=[\s\[{,])[“‘„]([^\n\"“”‘’]*)[”’“]")


@dataclass(frozen=True)
class SweepRecord:
    """What a stored sweep began as, in today's form."""

    name: str
    definition: dict[str, Any]  # as `definition_of` gives it
    tree: dict[str, Any]  # of its sweep file
    folder: Path  # that the file's paths are relative to
    edition: str | None  # as in `SweepFile`
    sampler: str
    conventions: frozenset[Convention]
    flaws: Mapping[str, str]  # what its version got wrong, by the `handling` that corrects it
    doubt_on_data: str | None  # why its data's hash may differ though the data is as it was
    file_hashes: Mapping[str, str]  # of modules that its definition lacks, by path
    needed_code: Mapping[str, str | None]  # by label, a hash of what a method needs of its file

    def edition_as(self, built_in: str, kind: str, labels: Collection[str]) -> str | None:
        """Return its edition. If none is noted, guess whether it began as this built-in sweep."""
        if self.edition is not None:
            return self.edition
        same_task = str(self.tree["task"]["kind"]).casefold() == kind
        if same_task and any(label in labels for label in self.tree["methods"]):
            return f"{built_in} {_EDITIONS_BEFORE_0_6.get(built_in)}"
        return None

    def edited_files(self, files: Iterable[Path], folder: Path) -> list[str]:
        """List the files that differ from `file_hashes`, by their paths from `folder`."""
        edited = []
        for file in files:
            name = os.path.relpath(file, folder)
            stored = self.file_hashes.get(name)
            if stored and stored != hashlib.sha256(file.read_bytes()).hexdigest():
                edited.append(name)
        return edited


def upgraded(stored: "StoredSweep") -> SweepRecord:
    """Read a sweep's row, whichever version wrote it."""
    definition: dict[str, Any] = copy.deepcopy(stored.definition)
    document = stored.document
    task, tree = definition["task"], document["tree"]
    _add_grid_points(definition, tree)

    conventions = {Convention(name) for name in document.get("conventions", [])}
    flaws: dict[str, str] = {}
    doubt_on_data = None
    centred_no_sparse_data = task.get("standardize") and not task["data_hash"].endswith(CENTRED)
    if centred_no_sparse_data and "conventions" not in document:  # before 0.9
        conventions.add(Convention.UNCENTRED)
    if task["kind"] in ("torch", "cifar10") and "conventions" not in document:
        conventions.add(Convention.MARKS_ARE_EPOCHS)
        flaws |= _FLAWS_BEFORE_0_9
    if "standardize" in task and "edition" not in document:  # a linear model, before 0.6
        doubt_on_data = (
            "If the data file is as it was, version 0.8 has corrected how it is read. To go on "
            "with the old reading, set `positive`, `categories` or `header` in task, as "
            "docs/upgrading.md says."
        )
    if task["kind"] == "torch" and "problem" not in definition:  # before 0.4
        definition["problem"] = {"modules": {}, "handling": []}
        conventions.add(Convention.PLAIN_PROBLEM)
        flaws |= _FLAWS_BEFORE_0_4
        doubt_on_data = (
            "If the data is as it was, versions before 0.4 read it in a way that cannot be "
            "repeated, so the sweep cannot go on."
        )
    return SweepRecord(
        name=stored.name,
        definition=definition,
        tree=tree,
        folder=Path(document["folder"]),
        edition=document.get("edition"),
        sampler=_sampler(document),
        conventions=frozenset(conventions),
        flaws=flaws,
        doubt_on_data=doubt_on_data,
        file_hashes=document.get("modules", {}),  # only 0.2 and 0.3 wrote these
        needed_code=document.get("needed_code", {}),
    )


def spellings(text: str) -> list[str]:
    """List what any version may have stored for a name or a label, with today's spelling first."""
    straightened = _CURLY_QUOTES.sub(r'"\1"', f" {text}")[1:]
    found = [text, straightened, _CURLY_QUOTES.sub(r'"\1"', text)]
    if straightened != text and (quoted := re.fullmatch(r'"([^"]*)"', straightened)):
        found.append(quoted[1])  # once straight, they were quotes to YAML
    found += [f"“{text}”", f"‘{text}’", f"„{text}“"]
    return list(dict.fromkeys(found))


def stored_label(label: str, stored: Collection[str]) -> str | None:
    """Find the stored label that an earlier version made of the same text."""
    found = [spelling for spelling in spellings(label) if spelling in stored]
    if label in METHODS:  # a label such as `AdamW` stayed as typed until that method was added
        found += [other for other in stored if method_name(other) == label]
    return found[0] if found else None


def _add_grid_points(definition: dict[str, Any], tree: Mapping[str, Any]) -> None:
    """Copy each range's `points` from the sweep file. Before 0.3 the definition left it out."""
    for label, given in tree["methods"].items():
        for name, entry in (given or {}).items():
            described = definition["methods"][label].get(name)
            if isinstance(described, dict) and isinstance(entry, dict) and "points" in entry:
                described["points"] = int(evaluate(entry["points"]))


def _sampler(document: Mapping[str, Any]) -> str:
    """Return the sweep's sampler. Before 0.9 only its file had it, and the default was TPE."""
    in_file = (document["tree"].get("search") or {}).get("sampler")
    return (document.get("sampler") or in_file or "tpe").casefold()
