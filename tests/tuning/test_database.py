"""The connection to a real PostgreSQL, through a failover and on a network that goes silent."""

import ctypes
import socket
import struct
import sys

import pytest
import sqlalchemy as sql

from tests.services import Services
from tuning import SweepError
from tuning.storage import database
from tuning.storage.database import Database, formats

SO_ATTACH_FILTER = 26


@pytest.fixture(scope="module")
def services():
    services = Services()
    try:
        services.start_postgres()
        yield services
    finally:
        services.remove()


@pytest.fixture
def connect(services, monkeypatch):
    opened = []

    def connect(query="", silent_seconds=30):
        monkeypatch.setattr(database, "_SILENT_SECONDS", silent_seconds)
        opened.append(Database(services.storage + query))
        return opened[-1]

    yield connect
    for each in opened:
        each.close()


def ask(store, query):
    return store.transact(lambda connection: connection.scalar(sql.text(query)))


def write(connection):
    return connection.execute(formats.update().values(version=formats.c.version)).rowcount


def test_a_driver_leaves_a_server_that_has_become_read_only(connect):
    store = connect()
    demote = "SELECT set_config('default_transaction_read_only', 'on', false)"
    ask(store, demote)  # only this session, as only the old primary is
    with pytest.raises(SweepError, match="read-only transaction"):
        store.transact(write)
    store.keep_waiting = lambda: True
    ask(store, demote)
    assert store.transact(write) == 1


def deafen(connection):
    """Have the kernel drop every packet that comes to this connection."""
    drop_all = ctypes.create_string_buffer(struct.pack("HBBI", 6, 0, 0, 0))  # BPF's `return 0`
    descriptor = connection.connection.driver_connection.fileno()
    with socket.fromfd(descriptor, socket.AF_INET, socket.SOCK_STREAM) as ours:
        program = struct.pack("HP", 1, ctypes.addressof(drop_all))
        ours.setsockopt(socket.SOL_SOCKET, SO_ATTACH_FILTER, program)


@pytest.mark.skipif(sys.platform != "linux", reason="it needs Linux's socket filters")
@pytest.mark.timeout(60)
def test_a_query_that_meets_silence_is_given_up_and_repeated(connect):
    store, sessions = connect(silent_seconds=1), []
    store.keep_waiting = lambda: True

    def work(connection):
        sessions.append(connection.scalar(sql.text("SELECT pg_backend_pid()")))
        if len(sessions) == 1:
            deafen(connection)
        return write(connection)

    assert (store.transact(work), len(set(sessions))) == (1, 2)


@pytest.mark.timeout(60)
def test_a_transaction_that_was_cut_off_does_not_keep_its_locks(connect):
    cut_off, other, written = connect(silent_seconds=1), connect(silent_seconds=1), []
    cut_off.keep_waiting = lambda: True

    def work(connection):
        write(connection)
        if not written:
            written.append(other.transact(write))  # which waits for the lock
        return write(connection)

    assert (cut_off.transact(work), written) == (1, [1])


def test_a_session_keeps_nothing_that_a_pooler_would_lose(connect):
    store = connect()
    for _ in range(10):
        store.transact(write)
    assert ask(store, "SELECT count(*) FROM pg_prepared_statements") == 0


def test_the_options_in_the_url_hold(connect):
    store = connect("?tcp_user_timeout=7000")
    options = store.transact(lambda each: each.connection.driver_connection.info.get_parameters())
    assert (options["tcp_user_timeout"], options["keepalives_idle"]) == ("7000", "10")
