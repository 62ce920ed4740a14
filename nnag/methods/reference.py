"""A class or a function, named as a sweep file names it."""

import pkgutil
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import PurePath
from typing import Any


@dataclass(frozen=True)
class Reference:
    """`module:name`, imported only when it is called.

    So a convex worker need not import torch, nor a report the user's code. The service loads the
    user's code itself, from beside the sweep file, and gives it as `loaded`.
    """

    text: str
    loaded: Callable[..., Any] | None = field(default=None, compare=False, repr=False)

    @classmethod
    def to(cls, function: Callable[..., object]) -> "Reference":
        """The reference under which a function can be imported."""
        if isinstance(function, Reference):
            return function
        return cls(f"{function.__module__}:{function.__qualname__}", function)

    @property
    def module(self) -> str:
        """The name to import. A file's is its stem, as from a script in its folder."""
        module = self.text.rpartition(":")[0]
        return PurePath(module).stem if module.endswith(".py") else module.replace("/", ".")

    @property
    def dotted(self) -> str:
        """As a script spells it, once it has imported the module."""
        return f"{self.module}.{self.text.rpartition(':')[2]}"

    def load(self) -> Callable[..., Any]:
        """The class or the function itself."""
        return self.loaded or pkgutil.resolve_name(self.text)

    def __call__(self, /, *arguments: object, **keywords: object) -> Any:
        """Call the class or the function."""
        return self.load()(*arguments, **keywords)
