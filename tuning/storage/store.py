"""The durable record of sweeps and trials. A result is here before MLflow hears of it."""

import contextlib
import math
import time
import uuid
from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict
from functools import partial
from typing import Any, Self

import sqlalchemy as sql

from tuning.core.errors import TakenOverError
from tuning.core.locations import Locations
from tuning.core.status import Status
from tuning.core.trials import Outcome, Stage, Trial, TrialState
from tuning.storage.database import Database, files, sweeps, trials
from tuning.storage.owners import is_gone

# By trial and kind. None deletes a file.
Files = Mapping[tuple[int, Stage], Mapping[str, bytes | None]]
_PART_BYTES = 2**23  # a checkpoint can pass the 1 GB that either database allows a value
_STAGED = "checkpoint.partial"  # the kind of a checkpoint's parts until the last one is stored


class Store:
    def __init__(self, locations: Locations) -> None:
        if not locations.storage:
            locations.workspace.mkdir(parents=True, exist_ok=True)
        embedded = sql.URL.create("sqlite", database=str(locations.workspace / "sweeps.db"))
        self.database = Database(locations.storage or embedded)
        self._transact = self.database.transact

    @classmethod
    def existing(cls, locations: Locations) -> Self | None:
        """For commands that only look, and so should create nothing."""
        return (
            cls(locations)
            if locations.storage or (locations.workspace / "sweeps.db").exists()
            else None
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.database.close()

    def names(self) -> list[str]:
        query = sql.select(sweeps.c.name).order_by(sweeps.c.name)
        return self._transact(lambda connection: list(connection.scalars(query)))

    def sweep(self, name: str) -> Any:
        """The sweep's row, or None."""
        query = sweeps.select().where(sweeps.c.name == name)
        return self._transact(lambda connection: connection.execute(query).first())

    def create(self, name: str, definition: Any, document: Any) -> None:
        row = {"name": name, "id": uuid.uuid4().hex, "definition": definition, "document": document}
        with contextlib.suppress(sql.exc.IntegrityError):  # another driver was first
            self._transact(lambda connection: connection.execute(sweeps.insert().values(row)))

    def update(self, name: str, values: Mapping[str, Any], **expected: Any) -> bool:
        """Change the sweep's row, if its columns have the expected values."""
        query = sweeps.update().filter_by(name=name, **expected).values(values)
        return self._transact(lambda connection: connection.execute(query).rowcount == 1)

    def status(self, name: str) -> Status | None:
        if (row := self.sweep(name)) is None:
            return None
        query = (
            sql.select(trials.c.state, sql.func.count())
            .filter_by(sweep=name, stage=Stage.SEARCH.value)
            .group_by(trials.c.state)
        )
        rows = self._transact(lambda connection: connection.execute(query).all())
        counts = {state.value: 0 for state in TrialState} | dict(map(tuple, rows))
        state = "stopping" if row.state == "running" and row.request else row.state
        status = Status(name, state, row.message, row.planned, counts, row.heartbeat)
        return status.without_driver() if is_gone(row.owner, row.heartbeat) else status

    def trials(self, name: str) -> list[Trial]:
        return self._select(trials.select().filter_by(sweep=name))

    def unlogged(self, name: str, most: int) -> list[Trial]:
        return self._select(trials.select().filter_by(sweep=name, unlogged=True).limit(most))

    def file(self, name: str, trial: Trial, kind: str, stage: Stage | None = None) -> bytes | None:
        key = {"sweep": name, "number": trial.number, "stage": (stage or trial.stage).value}
        query = sql.select(files.c.content).filter_by(**key, kind=kind).order_by(files.c.part)
        if kind == "checkpoint":  # or PostgreSQL's driver would hold it twice more, as text
            query = query.execution_options(yield_per=1)
        return self._transact(lambda connection: b"".join(connection.scalars(query))) or None

    def save(self, name: str, owner: str, changed: Iterable[Trial], contents: Files) -> None:
        """Write trials and their files at once, unless another driver has taken the sweep."""
        rows = [
            {"sweep": name, **_as_json(asdict(trial)), "unlogged": trial.revision > 0}
            | {"stage": trial.stage.value, "state": trial.state.value}
            for trial in changed
        ]
        given = [
            ({"sweep": name, "number": number, "stage": stage.value, "kind": kind}, content or b"")
            for (number, stage), by_kind in contents.items()
            for kind, content in by_kind.items()
        ]
        parts = [
            key | {"part": part, "content": content[start : start + _PART_BYTES]}
            for key, content in given
            for part, start in enumerate(range(0, len(content), _PART_BYTES))
        ]

        replaced = [key for key, _ in given]
        replaced += [key | {"kind": _STAGED} for key in replaced if key["kind"] == "checkpoint"]

        def write(connection: sql.Connection) -> None:
            _require_lease(connection, name, owner)
            keys = [{key: row[key] for key in ("sweep", "number", "stage")} for row in rows]
            _replace(connection, trials, keys, rows)
            _replace(connection, files, replaced, parts)

        self._transact(write)

    def checkpoint_writes(
        self, name: str, owner: str, key: tuple[int, Stage], content: bytes
    ) -> list[Callable[[], None]]:
        """The steps that store a checkpoint. The old one stays whole until the last has run.

        Each is a short transaction, so that results and heartbeats pass between them.
        """
        trial = {"sweep": name, "number": key[0], "stage": key[1].value}
        staged, starts = trial | {"kind": _STAGED}, range(0, len(content), _PART_BYTES)

        def write(part: int, connection: sql.Connection) -> None:
            _require_lease(connection, name, owner)
            stale = files.delete().filter_by(**staged).where(files.c.part >= part)
            connection.execute(stale)
            row = {"part": part, "content": content[starts[part] : starts[part] + _PART_BYTES]}
            connection.execute(files.insert(), staged | row)
            # Counted, since a transaction can run twice, and the first may have moved the parts.
            count = sql.select(sql.func.count()).select_from(files).filter_by(**staged)
            if connection.scalar(count) == len(starts):
                connection.execute(files.delete().filter_by(**trial, kind="checkpoint"))
                connection.execute(files.update().filter_by(**staged).values(kind="checkpoint"))

        return [partial(self._transact, partial(write, part)) for part in range(len(starts))]

    def mark(self, name: str, marked: Iterable[Trial], *, logged: bool) -> None:
        """A trial that has changed since it was read stays as it is."""
        keys = [{"n": t.number, "s": t.stage.value, "r": t.revision} for t in marked]
        number, stage, revision = (sql.bindparam(key, type_=None) for key in "nsr")  # type: ignore[var-annotated]
        query = trials.update().filter_by(sweep=name, number=number, stage=stage, revision=revision)
        if keys:
            self._transact(lambda c: c.execute(query.values(unlogged=not logged), keys))

    def _select(self, query: Any) -> list[Trial]:
        ordered = query.order_by(trials.c.number)
        rows = self._transact(lambda connection: connection.execute(ordered).all())
        return [
            Trial(
                row.number,
                row._mapping[trials.c.label],
                row.setting,
                Stage(row.stage),
                TrialState(row.state),
                Outcome(**row.outcome),
                row.revision,
            )
            for row in rows
        ]


def _require_lease(connection: sql.Connection, name: str, owner: str) -> None:
    fence = sweeps.update().filter_by(name=name, owner=owner).values(heartbeat=time.time())
    if connection.execute(fence).rowcount != 1:
        raise TakenOverError(name)


def _as_json(value: Any) -> Any:
    """JSON has no NaN and no infinity, and PostgreSQL would refuse the whole write for one."""
    if isinstance(value, dict):
        return {key: _as_json(each) for key, each in value.items()}
    if isinstance(value, list):
        return [_as_json(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _replace(
    connection: sql.Connection, table: sql.Table, old: list[dict[str, Any]], new: list[Any]
) -> None:
    if old:
        matching: dict[str, Any] = {name: sql.bindparam(name) for name in old[0]}
        connection.execute(table.delete().filter_by(**matching), old)
    if new:
        connection.execute(table.insert(), new)
