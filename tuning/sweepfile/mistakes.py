"""A mistake at one key of a sweep file, and the limits on the file's size."""

from nnag.errors import InputError

MOST_BYTES = 1_000_000
DEEPEST = 20
# These two count every alias written out. So many of the longest expressions still fit.
MOST_VALUES = 100_000
MOST_CHARACTERS = 20_000_000

KeyPath = tuple[str | int, ...]
Lines = dict[KeyPath, int | None]  # of each key; None: from --set


class MistakeError(InputError):
    """A mistake at one key. `Document.explain` adds the file and the line."""

    def __init__(self, path: KeyPath, problem: str) -> None:
        super().__init__(problem)
        self.path = path


def check_limits(depth: int, values: int = 0, characters: int = 0) -> None:
    """Raise if what has been read so far is over a limit."""
    if depth > DEEPEST:
        raise MistakeError(
            (),
            f"it is nested deeper than the limit of {DEEPEST} levels. Look for a bracket that is "
            "not closed, or an alias inside its own anchor.",
        )
    if values > MOST_VALUES or characters > MOST_CHARACTERS:
        limit = f"{MOST_VALUES:,} values"
        if characters > MOST_CHARACTERS:
            limit = f"{MOST_CHARACTERS:,} characters"
        raise MistakeError(
            (),
            f"it holds over {limit}, with aliases written out. Use ranges in place of long lists, "
            "or split it into several sweeps.",
        )
