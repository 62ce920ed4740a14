"""A parse survives another one in its middle. Before Python 3.11.8 that takes a repair."""

import ast
import contextlib
import gc
import inspect
import threading

import numpy as np
import pytest

from nnag.trace import Trace
from tests.support import ROOT
from tuning.core.parser_race import patch_ast_parse

TRACE = (ROOT / "tests/fixtures/traces-v2/nnag-svrg.npz").read_bytes()
PYTHONS_OWN = inspect.unwrap(ast.parse).__code__


@contextlib.contextmanager
def disturbed():
    """Each collection during a parse lets another thread parse."""
    patch_ast_parse()
    thresholds = gc.get_threshold()

    def during_collection(phase, _):
        caller = inspect.currentframe().f_back  # None in a thread that a C library has started
        if phase == "stop" and caller and caller.f_code is PYTHONS_OWN:
            other = threading.Thread(target=ast.literal_eval, args=["1"])
            other.start()
            other.join()

    gc.callbacks.append(during_collection)
    gc.set_threshold(1)
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)
        gc.callbacks.remove(during_collection)


def test_a_trace_is_read_whole_while_other_threads_parse():
    expected = Trace.from_bytes(TRACE).to_bytes()
    with disturbed():
        trace = Trace.from_bytes(TRACE)
    assert trace.to_bytes() == expected


def test_so_is_any_other_source():
    with disturbed():
        assert ast.literal_eval("[(1, 2), {'a': (3, 4)}]") == [(1, 2), {"a": (3, 4)}]
        with pytest.raises(SyntaxError):
            ast.parse("1 +")
    assert gc.isenabled()


def test_a_fault_of_python_itself_is_not_blamed_on_the_trace(monkeypatch):
    def fail(*_, **__):
        raise SystemError

    monkeypatch.setattr(np, "load", fail)
    with pytest.raises(SystemError):
        Trace.from_bytes(TRACE)
