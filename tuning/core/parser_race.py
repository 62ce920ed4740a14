"""Make `ast.parse` safe between threads, which before Python 3.11.8 it is not.

There all threads share one count of the tree's depth. If the garbage collector lets another
thread parse in the middle of a parse, the first one fails with a SystemError (CPython's
gh-106905). NumPy parses the header of each array that it loads, and torch parses while it is
imported. So the fault can hit any of the service's threads, and in code that is not ours.
"""

import ast
import contextlib
import functools
import gc
import sys
import threading
from collections.abc import Callable
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")
_pausing = threading.RLock()  # or one thread could end the pause of another


@functools.cache
def patch_ast_parse() -> None:
    """Make `ast.parse` try again after that fault, once for the whole process."""
    if sys.version_info < (3, 11, 8):
        ast.parse = _repeated_when_disturbed(ast.parse)


def _repeated_when_disturbed(parse: Callable[P, T]) -> Callable[P, T]:
    @functools.wraps(parse)
    def repeat(*arguments: P.args, **options: P.kwargs) -> T:
        with contextlib.suppress(SystemError):
            return parse(*arguments, **options)
        # Without the collector, nothing can come between the parse's start and its end.
        with _pausing:
            was_collecting = gc.isenabled()
            gc.disable()
            try:
                return parse(*arguments, **options)
            finally:
                if was_collecting:
                    gc.enable()

    return repeat
