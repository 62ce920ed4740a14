"""The store's tables and its connection: SQLite in the workspace, or PostgreSQL."""

import contextlib
import logging
import math
import time
from collections.abc import Callable
from typing import TypeVar

import sqlalchemy as sql
from sqlalchemy import JSON, Column, Double, Integer, LargeBinary, Table, Text

from nnag.errors import InputError
from tuning.core.errors import DiskFullError, SweepError, first_line, is_disk_full, redacted
from tuning.core.status import SweepState

FORMAT_VERSION = 1
OUTAGE_SECONDS = 300
_SILENT_SECONDS = 30  # after which each end of a connection gives the other up
_READ_ONLY = "25006"  # PostgreSQL's code for a write on a standby
_WORTH_SHRINKING = 2**25  # bytes

log = logging.getLogger("nnag")
T = TypeVar("T")
_METADATA = sql.MetaData()


def _trial_key() -> list[Column]:
    parts = (("sweep", Text), ("number", Integer), ("stage", Text))
    return [Column(name, kind, primary_key=True, autoincrement=False) for name, kind in parts]


formats = Table("nnag_format", _METADATA, Column("version", Integer, nullable=False))
sweeps = Table(
    "nnag_sweeps",
    _METADATA,
    Column("name", Text, primary_key=True),
    Column("id", Text, nullable=False),
    Column("definition", JSON, nullable=False),
    Column("document", JSON, nullable=False),
    Column("planned", Integer, nullable=False, default=0),
    Column("state", Text, nullable=False, default=SweepState.RUNNING.value),
    Column("message", Text, nullable=False, default=""),
    Column("owner", Text),
    Column("heartbeat", Double, nullable=False, default=0),
    Column("request", Text),
)
# Added within format 1: an older store lacks it, and gets it from the first driver that needs it.
attempts = Table(
    "nnag_attempts",
    _METADATA,
    Column("sweep", Text, primary_key=True),
    Column("number", Integer, nullable=False),
    Column("deadline", Double),
    Column("end_reason", Text),
)
trials = Table(
    "nnag_trials",
    _METADATA,
    *_trial_key(),
    Column("arm", Text, nullable=False, key="label"),  # format 1 stores the label as `arm`
    Column("setting", JSON, nullable=False),
    Column("state", Text, nullable=False),
    Column("outcome", JSON, nullable=False),
    Column("revision", Integer, nullable=False),
    Column("unlogged", sql.Boolean, nullable=False),
    sql.Index("nnag_trials_unlogged", "sweep", "unlogged", "number"),
)
files = Table(
    "nnag_files",
    _METADATA,
    *_trial_key(),
    Column("kind", Text, primary_key=True),
    Column("part", Integer, primary_key=True, autoincrement=False),
    Column("content", LargeBinary, nullable=False),
)


def _server_options(url: sql.URL) -> dict[str, int | None]:
    """Return the options for a connection to PostgreSQL, except those that its URL gives."""
    options = {
        "connect_timeout": 5,
        # Without these, a query waits for hours on a network that has gone silent.
        "tcp_user_timeout": 1000 * _SILENT_SECONDS,
        "keepalives_idle": math.ceil(_SILENT_SECONDS / 3),
        "keepalives_interval": math.ceil(_SILENT_SECONDS / 6),
        "keepalives_count": 4,
    }
    unset = {name: value for name, value in options.items() if name not in url.query}
    # Behind a pooler, the next transaction may get a session that lacks a prepared statement.
    return {**unset, "prepare_threshold": None}


class Database:
    """Runs the store's transactions, waits out an outage, and puts faults in plain words."""

    def __init__(self, url: str | sql.URL) -> None:
        try:
            url = sql.make_url(url)
        except (sql.exc.ArgumentError, ValueError):
            url = sql.URL.create("unreadable")
        self._is_server = url.get_backend_name() in ("postgres", "postgresql")
        if not self._is_server and not (url.get_backend_name() == "sqlite" and url.database):
            raise InputError(
                "The storage must be postgresql://USER@HOST/DATABASE or sqlite:///FILE. "
                "Check --storage and NNAG_STORAGE."
            )
        self.place = redacted(str(url)) if self._is_server else str(url.database)
        self._engine = sql.create_engine(
            url.set(drivername="postgresql+psycopg") if self._is_server else url,
            connect_args=_server_options(url) if self._is_server else {"timeout": 60},
            hide_parameters=True,
        )
        # Says whether to go on waiting for a server that is away. Only a driver waits.
        self.keep_waiting: Callable[[], bool] = lambda: False
        self._away = False
        self.transact(self._prepare)

    def transact(self, work: Callable[[sql.Connection], T]) -> T:
        """Run `work` in one transaction. It may run twice, if a commit's answer gets lost."""
        deadline = time.monotonic() + OUTAGE_SECONDS
        while True:
            try:
                with self._engine.begin() as connection:
                    self._limit_idling(connection)
                    result = work(connection)
            except sql.exc.IntegrityError:
                raise
            except sql.exc.DBAPIError as error:
                self._wait_or_raise(error, deadline)
            else:
                if self._away:
                    self._away = False
                    log.info("The store is back.")
                return result

    def create_table(self, table: Table) -> None:
        """Add a table that a store from an earlier release may lack."""

        def create(connection: sql.Connection) -> None:
            if not sql.inspect(connection).has_table(table.name):
                self._lock_tables(connection)
                table.create(connection, checkfirst=True)

        self.transact(create)

    def reclaim(self) -> None:
        """Let new files take the room of deleted ones. SQLite does so by itself.

        PostgreSQL's own vacuum comes once a minute, by when large checkpoints have piled up.
        """
        if self._is_server:
            self._vacuum(f"(TRUNCATE false) {files.name}")

    def shrink(self) -> None:
        """Give the room of deleted files back to the disk, as far as that is cheap."""
        if self._is_server:
            self._vacuum(files.name)
            return
        free, pages, size = (
            self._pragma(name) for name in ("freelist_count", "page_count", "page_size")
        )
        if free > pages / 2 and free * size > _WORTH_SHRINKING:
            self._vacuum("")

    def close(self) -> None:
        """Give up all open connections."""
        self._engine.dispose()

    def _vacuum(self, arguments: str) -> None:
        """Run VACUUM. It only saves room, so a failure stops no sweep."""
        with contextlib.suppress(sql.exc.DBAPIError), self._engine.connect() as connection:
            connection.execution_options(isolation_level="AUTOCOMMIT")
            connection.exec_driver_sql(f"VACUUM {arguments}")

    def _pragma(self, name: str) -> int:
        return self.transact(lambda each: each.exec_driver_sql(f"PRAGMA {name}").scalar_one())

    def _wait_or_raise(self, error: sql.exc.DBAPIError, deadline: float) -> None:
        cause = error.orig or error
        if is_disk_full(cause):
            raise DiskFullError(self.place) from None
        is_standby = getattr(cause, "sqlstate", None) == _READ_ONLY
        if is_standby:  # as after a failover, when only a new connection finds the new primary
            self._engine.dispose()
        is_lost = isinstance(error, sql.exc.OperationalError) or error.connection_invalidated
        may_pass = self._is_server and (is_lost or is_standby)
        if not (may_pass and self.keep_waiting() and time.monotonic() < deadline):
            raise SweepError(
                f"The store at {self.place} cannot be used ({first_line(cause)}). "
                "Check it, and --storage or NNAG_STORAGE, then run the same command again."
            ) from None
        if not self._away:
            self._away = True
            log.warning(f"The store is away; waiting up to {OUTAGE_SECONDS} s for it.")
        time.sleep(0.5)

    def _limit_idling(self, connection: sql.Connection) -> None:
        """Have the server end this transaction if it is cut off, or its locks would stay for hours.

        It is set each time, since a pooler keeps no settings from one transaction to the next.
        """
        if self._is_server:
            setting = f"idle_in_transaction_session_timeout = '{_SILENT_SECONDS}s'"
            connection.exec_driver_sql(f"SET LOCAL {setting}")

    def _lock_tables(self, connection: sql.Connection) -> None:
        """Keep two drivers from both creating a table, and a crash from leaving half of them."""
        lock = "SELECT pg_advisory_xact_lock(1852727655)" if self._is_server else "BEGIN IMMEDIATE"
        connection.exec_driver_sql(lock)

    def _prepare(self, connection: sql.Connection) -> None:
        if not sql.inspect(connection).has_table(formats.name):
            self._lock_tables(connection)
            _METADATA.create_all(connection)
            connection.execute(formats.insert().values(version=FORMAT_VERSION))
        version = connection.scalar(sql.select(sql.func.max(formats.c.version)))
        if version != FORMAT_VERSION:
            raise InputError(
                f"The store at {self.place} has format {version}, and this nnag reads "
                f"{FORMAT_VERSION}. Upgrade nnag."
            )
