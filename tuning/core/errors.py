"""The error for a sweep that cannot go on, and wording for the faults behind it."""

import errno
import re
import sqlite3

_POSTGRESQL_DISK_FULL = "53100"
_DISK_FULL_TEXT = re.compile("disk is full|disk I/O error|No space left|DiskFull")


class SweepError(RuntimeError):
    """The input was fine, but the sweep failed or a service did. The message says what to do."""

    def __reduce__(self) -> tuple[object, ...]:
        """Pickle it by its message, since a subclass takes other arguments than it keeps."""
        return _unpickled, (type(self), *self.args), vars(self)


def _unpickled(kind: type[SweepError], *arguments: object) -> SweepError:
    return kind.__new__(kind, *arguments)


class DiskFullError(SweepError):
    """A write failed for lack of room. `place` is the file or the service that was written to."""

    def __init__(self, place: str) -> None:
        super().__init__(
            f"The disk that holds {place} is full, or cannot be written. Finished trials are "
            "safe: make room, then run the same command again."
        )


class MlflowError(SweepError):
    """A fault of MLflow or its artifact store. Waiting may end an outage, but not a refusal."""

    def __init__(self, message: str, *, outage: bool) -> None:
        super().__init__(message)
        self.outage = outage


class MlflowAwayError(MlflowError):
    """Nothing answers at MLflow's address."""

    def __init__(self, place: str) -> None:
        super().__init__(
            f"MLflow does not answer at {place}: start it, or correct --tracking-uri or "
            "MLFLOW_TRACKING_URI.",
            outage=True,
        )


class TakenOverError(SweepError):
    """This driver has lost the sweep's lease, and may write nothing more."""

    def __init__(self, name: str) -> None:
        super().__init__(f"Another driver has taken over {name!r}, so this one stops.")


def is_disk_full(error: BaseException | None) -> bool:
    """Say whether an error, or one that it came from, means that a disk has no room."""
    while error:
        if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
            return True
        if isinstance(error, sqlite3.Error):
            # SQLite reports some failed writes as faults of I/O. The low byte is the main code.
            code = getattr(error, "sqlite_errorcode", 0) & 0xFF
            return code in (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR)
        if getattr(error, "sqlstate", None) == _POSTGRESQL_DISK_FULL:
            return True
        # Of a server's error, MLflow passes on nothing but the text.
        if type(error).__module__.startswith("mlflow.") and _DISK_FULL_TEXT.search(str(error)):
            return True
        error = error.__cause__ or error.__context__
    return False


def redacted(text: str) -> str:
    """The text with the password of every URL in it hidden."""
    text = re.sub(r"(?<!\S)\S*@", lambda word: _without_password(word[0]), text)
    return re.sub(r"(?i)(password=)[^&\s]+", r"\1***", text)


def _without_password(up_to_host: str) -> str:
    user = re.search(r"://[^/:@]*+:", up_to_host)
    return f"{up_to_host[: user.end()]}***@" if user else up_to_host


def storable(text: str) -> str:
    """The text with the characters that PostgreSQL refuses written as escapes."""
    return text.replace("\0", "\\0").encode(errors="backslashreplace").decode()


def first_line(error: BaseException) -> str:
    """An error in one short line that is safe to show and to store."""
    line = (str(error).strip() or type(error).__name__).splitlines()[0]
    return storable(redacted(line)[:300])


def first_sentence(error: BaseException) -> str:
    """The error's first sentence, without its full stop."""
    return first_line(error).split(". ")[0].rstrip(".")
