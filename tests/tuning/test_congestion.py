"""A writer keeps a server busy however far away it is, and never piles requests up in it."""

import heapq
import time
from types import SimpleNamespace

import pytest

from tuning.tracking.congestion import MOST_AT_ONCE, Congestion

SERVICE, REQUESTS, RUNS = 0.012, 4, 1500


def simulated(latency, processes):
    """The share of the server's capacity that is used, and the most requests in it at once."""
    congestion, free_at, in_server = Congestion(), [0.0] * processes, []
    events, begun, at_once, most, now = [], 0, 0, 0, 0.0
    while begun < RUNS or events:
        while begun < RUNS and at_once + 1 <= congestion.limit:
            begun, at_once = begun + 1, at_once + 1
            heapq.heappush(events, (now + latency, now, REQUESTS))
        now, began, left = heapq.heappop(events)
        if not left:
            congestion.note("run", now - began, at_once)
            at_once -= 1
            continue
        ends = max(now, heapq.heappop(free_at)) + SERVICE
        heapq.heappush(free_at, ends)
        in_server = [each for each in in_server if each > now] + [ends]
        most = max(most, len(in_server))
        heapq.heappush(events, (ends + (latency if left > 1 else 0), began, left - 1))
    return RUNS * REQUESTS * SERVICE / processes / now, most


@pytest.mark.parametrize(("latency", "processes"), [(0, 1), (0.05, 1), (0.2, 1), (0, 8), (0.05, 4)])
def test_the_server_is_kept_busy_with_a_short_queue(latency, processes):
    used, most = simulated(latency, processes)
    assert used > 0.8
    assert most < 15 * processes  # where MLflow stalls


def test_a_fault_starts_it_again_and_a_stall_lowers_its_ceiling():
    def widest():
        for _ in range(100):
            congestion.note("run", 1.0, int(congestion.limit))
        return congestion.limit

    congestion = Congestion()
    assert widest() == MOST_AT_ONCE
    with pytest.raises(OSError, match="away"), congestion.turn("run"):
        raise OSError("away")
    assert (congestion.limit, widest()) == (2, MOST_AT_ONCE)
    congestion.note("run", 30.0, MOST_AT_ONCE)
    assert (congestion.limit, widest()) == (2, MOST_AT_ONCE / 2)


def test_a_limit_that_is_not_used_does_not_rise():
    congestion = Congestion()
    for _ in range(100):
        congestion.note("run", 1.0, 1)
    assert congestion.limit == 2


def test_a_first_write_that_waited_out_an_outage_does_not_delay_the_next(monkeypatch):
    congestion, pauses = Congestion(), []
    congestion.note("run", 120.0, 1)
    clock = SimpleNamespace(monotonic=time.monotonic, sleep=pauses.append)
    monkeypatch.setattr("tuning.tracking.congestion.time", clock)
    with congestion.turn("run"), congestion.turn("run"):
        assert max(pauses) < 1
