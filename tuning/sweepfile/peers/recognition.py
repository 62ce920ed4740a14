"""Tell which tool a sweep file is for, and refuse what is not yet a sweep of ours."""

import contextlib
import shlex
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from nnag.errors import InputError
from tuning.sweepfile.document import Document
from tuning.sweepfile.mistakes import KeyPath, MistakeError
from tuning.sweepfile.peers import algoperf, hydra, wandb
from tuning.sweepfile.peers.draft import BLANK, Draft
from tuning.sweepfile.peers.reading import read_typed


@dataclass(frozen=True)
class Peer:
    """Another tool's form of a sweep."""

    name: str
    recognises: Callable[[object], bool]
    convert: Callable[[Any], Draft]


PEERS = (
    Peer("a W&B sweep", wandb.recognises, wandb.convert),
    Peer("a Hydra config", hydra.recognises, hydra.convert),
    Peer("an AlgoPerf search space", algoperf.recognises, algoperf.convert),
)


def peer_of(content: object) -> Peer | None:
    """Return the form that a file's content has, if it is another tool's."""
    return next((peer for peer in PEERS if peer.recognises(content)), None)


def refuse_peer_file(text: str, file: Path) -> None:
    """Raise InputError if the text is another tool's sweep, and say how to convert it."""
    with contextlib.suppress(MistakeError):
        if peer := peer_of(read_typed(text, {})):
            raise InputError(
                f"{file} looks like {peer.name}, and is no sweep file of nnag's. To convert it, "
                f"run `nnag init new.yaml --from {shlex.quote(str(file))}`."
            ) from None


def refuse_blanks(document: Document) -> None:
    """Raise InputError if a converted sweep still has places that the user must fill in."""
    if paths := blanks_in(document.tree):
        problem = f"replace {BLANK}, which marks what the other tool's file did not say."
        raise document.explain(*(MistakeError(path, problem) for path in paths[:10]))


def blanks_in(tree: object) -> list[KeyPath]:
    """List the keys whose values are still to be filled in."""

    def search(value: object, path: KeyPath) -> Iterator[KeyPath]:
        if isinstance(value, dict | list):
            for key, item in value.items() if isinstance(value, dict) else enumerate(value):
                yield from search(item, (*path, key))
        elif isinstance(value, str) and BLANK in value:
            yield path

    return list(search(tree, ()))
