"""The durable record of sweeps and trials. A result is here before MLflow hears of it."""

import contextlib
import math
import time
import uuid
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any, Self

import sqlalchemy as sql

from tuning.core.amendments import AmendmentRecord
from tuning.core.errors import SweepError, TakenOverError
from tuning.core.locations import Locations
from tuning.core.status import Status, StopRequest, SweepState
from tuning.core.trials import FileKind, Outcome, Stage, Trial, TrialState
from tuning.storage.database import Database, files, sweeps, trials
from tuning.storage.owners import is_gone

# Contents by trial and by `FileKind`. None deletes a file.
Files = Mapping[tuple[int, Stage], Mapping[FileKind, bytes | None]]
_PART_BYTES = 2**23  # a checkpoint can pass the 1 GB that either database allows a value
_STAGED = "checkpoint.partial"  # the kind of a checkpoint's parts until the last one is stored
# These are keys in the JSON of a trial's outcome. Columns would need every store to be migrated.
_BESIDE_OUTCOME = ("repeat", "proposed_by", "crashes", "task", "shared", "retired", "amended")
# In the column of states, so that a count leaves such a trial out. Its own state is in the JSON.
_RETIRED = "retired"
_Row = Mapping[str, object]  # values by column


@dataclass(frozen=True)
class StoredSweep:
    """A sweep's row in the store, as it was when it was read."""

    name: str
    id: str  # tells it from a sweep of the same name in another store
    definition: dict[str, Any]  # what must stay the same for a resume
    document: dict[str, Any]  # the sweep file's content and folder
    planned: int  # trials
    state: SweepState
    message: str
    owner: str | None  # the driver that holds its lease
    heartbeat: float  # when that driver was last heard of
    request: StopRequest | None

    @property
    def amendments(self) -> list[AmendmentRecord]:
        """Those that have been made to it, the earliest first."""
        return self.document.get("amendments", [])

    @property
    def tasks(self) -> dict[str, Self]:
        """The row that each task would have by itself. A sweep's only `task` has the label ""."""
        if "tasks" not in self.definition:
            return {"": self}
        return {
            label: replace(self, definition=definition, document=self.document["tasks"][label])
            for label, definition in self.definition["tasks"].items()
        }


class Store:
    """Reads and writes sweeps, trials and their files. Use it in a `with` block."""

    def __init__(self, locations: Locations) -> None:
        if not locations.storage:
            locations.workspace.mkdir(parents=True, exist_ok=True)
        embedded = sql.URL.create("sqlite", database=str(locations.workspace / "sweeps.db"))
        self.database = Database(locations.storage or embedded)
        self._transact = self.database.transact

    @classmethod
    def existing(cls, locations: Locations) -> Self | None:
        """The store, or None if there is none yet. For commands that should create nothing."""
        if locations.storage or (locations.workspace / "sweeps.db").exists():
            return cls(locations)
        return None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.database.close()

    def names(self) -> list[str]:
        """The names of all stored sweeps, in alphabetical order."""
        query = sql.select(sweeps.c.name).order_by(sweeps.c.name)
        return self._transact(lambda connection: list(connection.scalars(query)))

    def find_sweep(self, name: str) -> StoredSweep | None:
        """The sweep's record, or None if the store has no sweep of that name."""
        query = sweeps.select().where(sweeps.c.name == name)
        row = self._transact(lambda connection: connection.execute(query).first())
        if row is None:
            return None
        columns = row._asdict()
        columns["state"] = SweepState(row.state)
        columns["request"] = StopRequest(row.request) if row.request else None
        return StoredSweep(**columns)

    def sweep(self, name: str) -> StoredSweep:
        """The record of a sweep that is known to be stored."""
        if (sweep := self.find_sweep(name)) is None:
            raise SweepError(f"The sweep {name!r} is gone from the store. Run it again.")
        return sweep

    def create(
        self, name: str, definition: Mapping[str, object], document: Mapping[str, object]
    ) -> None:
        """Add a sweep. One of that name that is stored already stays as it is."""
        row = {"name": name, "id": uuid.uuid4().hex, "definition": definition, "document": document}
        with contextlib.suppress(sql.exc.IntegrityError):  # another driver was first
            self._transact(lambda connection: connection.execute(sweeps.insert().values(row)))

    def update(self, name: str, values: _Row, **expected: object) -> bool:
        """Change the sweep's row if its columns have the expected values. Says whether it did."""
        query = sweeps.update().filter_by(name=name, **expected).values(values)
        return self._transact(lambda connection: connection.execute(query).rowcount == 1)

    def status(self, name: str) -> Status | None:
        """How far the sweep has come and whether its driver lives, or None if it is unknown."""
        if (sweep := self.find_sweep(name)) is None:
            return None
        query = (
            sql.select(trials.c.state, sql.func.count())
            .filter_by(sweep=name, stage=Stage.SEARCH.value)
            .where(trials.c.state != _RETIRED)
            .group_by(trials.c.state)
        )
        rows = self._transact(lambda connection: connection.execute(query).all())
        counts = {state.value: 0 for state in TrialState} | dict(map(tuple, rows))
        state = sweep.state
        if state is SweepState.RUNNING and sweep.request:
            state = SweepState.STOPPING
        status = Status(name, state, sweep.message, sweep.planned, counts, sweep.heartbeat)
        return status.without_driver() if is_gone(sweep.owner, sweep.heartbeat) else status

    def trials(self, name: str) -> list[Trial]:
        """The sweep's trials in every stage, in order of number, without those that are retired."""
        return self._select(trials.select().filter_by(sweep=name).where(trials.c.state != _RETIRED))

    def retired_trials(self, name: str) -> list[Trial]:
        """Those that amendments have retired, likewise."""
        return self._select(trials.select().filter_by(sweep=name, state=_RETIRED))

    def unlogged(self, name: str, most: int, besides: Collection[int] = ()) -> list[Trial]:
        """Those with changes that MLflow has not had yet, in all stages of up to `most` numbers."""
        wanted = trials.c.sweep == name, trials.c.unlogged == sql.true()
        numbers = sql.select(trials.c.number).where(*wanted, trials.c.number.not_in(besides))
        first = numbers.order_by(trials.c.number).limit(most).correlate(None)
        return self._select(trials.select().where(*wanted, trials.c.number.in_(first)))

    def file(
        self, name: str, trial: Trial, kind: FileKind, stage: Stage | None = None
    ) -> bytes | None:
        """A trial's file of one `FileKind`, or None. `stage` is the trial's own by default."""
        key = _trial_key(name, trial.number, stage or trial.stage)
        query = sql.select(files.c.content).filter_by(**key, kind=kind).order_by(files.c.part)
        if kind == FileKind.CHECKPOINT:  # or PostgreSQL's driver would hold it twice more, as text
            query = query.execution_options(yield_per=1)
        return self._transact(lambda connection: b"".join(connection.scalars(query))) or None

    def save(self, name: str, owner: str, changed: Iterable[Trial], contents: Files) -> None:
        """Write trials and their files at once, unless another driver has taken the sweep."""
        changed = list(changed)
        old_trials = [_trial_key(name, *trial.key) for trial in changed]
        new_trials = [_trial_row(name, trial) for trial in changed]
        old_files: list[_Row] = []
        new_files: list[_Row] = []
        for (number, stage), by_kind in contents.items():
            key = _trial_key(name, number, stage)
            for kind, content in by_kind.items():
                old_files.append(key | {"kind": kind})
                if kind == FileKind.CHECKPOINT:
                    old_files.append(key | {"kind": _STAGED})
                for part in range(_count_parts(content or b"")):
                    new_files.append(key | {"kind": kind} | _part_row(content or b"", part))

        def write(connection: sql.Connection) -> None:
            _require_lease(connection, name, owner)
            _replace(connection, trials, old_trials, new_trials)
            _replace(connection, files, old_files, new_files)

        self._transact(write)

    def amend(self, name: str, owner: str, values: _Row, changed: Sequence[Trial]) -> None:
        """Change the sweep's row and these trials at once, and free the retired ones' checkpoints.

        No trial is queued for MLflow by this, since no result changes.
        """
        amended = ("label", "setting", "state", "outcome")
        rows = [
            {"its_number": row["number"], "its_stage": row["stage"]}
            | {column: row[column] for column in amended}
            for row in (_trial_row(name, trial) for trial in changed)
        ]
        query = trials.update().filter_by(
            sweep=name, number=sql.bindparam("its_number"), stage=sql.bindparam("its_stage")
        )
        spent = [
            _trial_key(name, *trial.key) | {"kind": kind}
            for trial in changed
            if trial.retired
            for kind in (FileKind.CHECKPOINT, _STAGED)
        ]

        def write(connection: sql.Connection) -> None:
            _require_lease(connection, name, owner)
            connection.execute(sweeps.update().filter_by(name=name).values(values))
            if rows:
                connection.execute(query, rows)
            _replace(connection, files, spent, [])

        self._transact(write)

    def checkpoint_writes(
        self, name: str, owner: str, key: tuple[int, Stage], content: bytes
    ) -> list[Callable[[], None]]:
        """The steps that store a checkpoint. The old one stays whole until the last has run.

        Each is a short transaction, so that results and heartbeats pass between them.
        """
        staged = _trial_key(name, *key) | {"kind": _STAGED}
        whole = _trial_key(name, *key) | {"kind": FileKind.CHECKPOINT}
        parts = _count_parts(content)

        def write(part: int, connection: sql.Connection) -> None:
            _require_lease(connection, name, owner)
            stale = files.delete().filter_by(**staged).where(files.c.part >= part)
            connection.execute(stale)
            connection.execute(files.insert(), staged | _part_row(content, part))
            # Counted, since a transaction can run twice, and the first may have moved the parts.
            count = sql.select(sql.func.count()).select_from(files).filter_by(**staged)
            if connection.scalar(count) == parts:
                connection.execute(files.delete().filter_by(**whole))
                connection.execute(files.update().filter_by(**staged).values(kind=whole["kind"]))

        return [partial(self._transact, partial(write, part)) for part in range(parts)]

    def mark(self, name: str, marked: Iterable[Trial], *, logged: bool) -> None:
        """Note whether MLflow has these trials. One that changed since it was read is skipped."""
        keys = [
            {"its_number": each.number, "its_stage": each.stage, "its_revision": each.revision}
            for each in marked
        ]
        query = (
            trials.update()
            .where(
                trials.c.sweep == name,
                trials.c.number == sql.bindparam("its_number"),
                trials.c.stage == sql.bindparam("its_stage"),
                trials.c.revision == sql.bindparam("its_revision"),
            )
            .values(unlogged=not logged)
        )
        if keys:
            self._transact(lambda connection: connection.execute(query, keys))

    def _select(self, query: sql.Select) -> list[Trial]:
        ordered = query.order_by(trials.c.number)
        rows = self._transact(lambda connection: connection.execute(ordered).all())
        return [_trial_of(row) for row in rows]


def _trial_of(row: sql.Row) -> Trial:
    outcome = dict(row.outcome)
    beside = {key: outcome.pop(key) for key in _BESIDE_OUTCOME if key in outcome}
    state = outcome.pop("state", row.state)
    # JSON has null where the objective was undefined.
    outcome["curve"] = [math.nan if value is None else value for value in outcome.get("curve", ())]
    return Trial(
        row.number,
        row._mapping[trials.c.label],
        row.setting,
        Stage(row.stage),
        TrialState(state),
        Outcome(**outcome),
        row.revision,
        **beside,
    )


def _trial_key(name: str, number: int, stage: Stage) -> dict[str, object]:
    return {"sweep": name, "number": number, "stage": stage.value}


def _trial_row(name: str, trial: Trial) -> _Row:
    beside = {key: getattr(trial, key) for key in _BESIDE_OUTCOME}
    if trial.retired:
        beside["state"] = trial.state.value
    return _trial_key(name, *trial.key) | {
        "label": trial.label,
        "setting": _as_json(trial.setting),
        "state": _RETIRED if trial.retired else trial.state.value,
        "outcome": _as_json(
            asdict(trial.outcome) | {key: value for key, value in beside.items() if value}
        ),
        "revision": trial.revision,
        "unlogged": trial.revision > 0,
    }


def _count_parts(content: bytes) -> int:
    return math.ceil(len(content) / _PART_BYTES)


def _part_row(content: bytes, part: int) -> dict[str, object]:
    start = part * _PART_BYTES
    return {"part": part, "content": content[start : start + _PART_BYTES]}


def _require_lease(connection: sql.Connection, name: str, owner: str) -> None:
    fence = sweeps.update().filter_by(name=name, owner=owner).values(heartbeat=time.time())
    if connection.execute(fence).rowcount != 1:
        raise TakenOverError(name)


def _as_json(value: object) -> object:
    """JSON has no NaN and no infinity, and PostgreSQL would refuse the whole write for one."""
    if isinstance(value, dict):
        return {key: _as_json(each) for key, each in value.items()}
    if isinstance(value, list):
        return [_as_json(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _replace(
    connection: sql.Connection, table: sql.Table, old: Sequence[_Row], new: Sequence[_Row]
) -> None:
    if old:
        matching = [table.c[column] == sql.bindparam(column) for column in old[0]]
        connection.execute(table.delete().where(*matching), old)
    if new:
        connection.execute(table.insert(), new)
