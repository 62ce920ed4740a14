"""Keep a sweep's attempts in the store: how many, until when, and why the latest has ended."""

import sqlalchemy as sql

from tuning.core.endings import Attempt, End, EndReason
from tuning.core.errors import TakenOverError
from tuning.core.status import SweepState
from tuning.storage.database import attempts, sweeps
from tuning.storage.owners import is_gone
from tuning.storage.store import Store

# All that can be told of a sweep that ended before reasons were stored.
_REASONS = {
    SweepState.FINISHED: EndReason.FINISHED,
    SweepState.FAILED: EndReason.TRIALS_FAILED,
    SweepState.STOPPED: EndReason.STOP_REQUESTED,
}


def latest_attempt(store: Store, name: str) -> Attempt:
    """Read a sweep's latest attempt. Reading changes nothing, so any command may do it."""

    def read(connection: sql.Connection) -> sql.Row | None:
        if not sql.inspect(connection).has_table(attempts.name):
            return None
        return connection.execute(attempts.select().filter_by(sweep=name)).first()

    sweep = store.sweep(name)
    row = store.database.transact(read)
    reason: EndReason | None
    if sweep.state is not SweepState.RUNNING:
        reason = EndReason(row.end_reason) if row and row.end_reason else _REASONS[sweep.state]
    elif not is_gone(sweep.owner, sweep.heartbeat):
        reason = None
    else:  # a driver may die before it has obeyed a stop
        reason = EndReason.STOP_REQUESTED if sweep.request else EndReason.DRIVER_LOST
    return Attempt(row.number, row.deadline, reason) if row else Attempt(1, None, reason)


def save_attempt(store: Store, name: str, owner: str, attempt: Attempt) -> None:
    """Store an attempt that the holder of the lease has begun."""
    store.database.create_table(attempts)
    row = {"sweep": name, "number": attempt.number, "deadline": attempt.deadline}

    def write(connection: sql.Connection) -> None:
        _update_sweep(connection, name, owner, state=SweepState.RUNNING)
        connection.execute(attempts.delete().filter_by(sweep=name))
        connection.execute(attempts.insert().values(row))

    store.database.transact(write)


def end_attempt(store: Store, name: str, owner: str, end: End) -> None:
    """Store why the attempt has ended, together with the state that follows from that."""

    def write(connection: sql.Connection) -> None:
        _update_sweep(connection, name, owner, state=end.reason.state, message=end.message)
        connection.execute(attempts.update().filter_by(sweep=name).values(end_reason=end.reason))

    store.database.transact(write)


def _update_sweep(connection: sql.Connection, name: str, owner: str, **values: object) -> None:
    query = sweeps.update().filter_by(name=name, owner=owner).values(values)
    if connection.execute(query).rowcount != 1:
        raise TakenOverError(name)
