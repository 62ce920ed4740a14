"""Load a class or a function that a sweep file names, in the process of a script."""

import pickle
import pkgutil
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypedDict

from nnag.scripts.channel import Channel


class Code(TypedDict):
    """Where a module:name can be found."""

    reference: str  # as Python imports it
    folders: list[str]  # to import it from. They are relative to the sweep file's folder.


class MethodOfTrial(TypedDict):
    """What the worker tells a script of the method to build."""

    name: str
    kind: str | None  # a `CodeKind`, for the user's code
    code: Code | None
    folder: str  # the sweep file's
    setting: dict[str, Any]
    smoothness: float


def load(code: Code, sweep_folder: str, channel: Channel) -> Callable[..., Any]:
    """Import the code, or unpickle it if the process that began the sweep has defined it."""
    folders = (str(Path(sweep_folder, folder)) for folder in code["folders"])
    sys.path[:0] = [folder for folder in folders if folder not in sys.path]
    module, _, name = code["reference"].rpartition(":")
    if module == "__main__":
        return pickle.loads((channel.code / name).read_bytes())
    return pkgutil.resolve_name(code["reference"])
