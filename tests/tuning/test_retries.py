"""MLflow's real client, against a server that answers from a script."""

import email.utils
import itertools
import os
import time
from pathlib import Path
from types import SimpleNamespace

import pytest
from mlflow import MlflowClient

from tests.proxy import Answer, proxy
from tests.support import free_port
from tuning.core.errors import MlflowAwayError, MlflowError
from tuning.core.locations import Locations
from tuning.tracking import retries
from tuning.tracking.connection import Tracking

OK = Answer(200, body=b"{}")
RUN = SimpleNamespace(artifact_uri="mlflow-artifacts:/1/run/artifacts")


def script(*answers):
    """These answers in turn, and then success. MLflow's question for features is apart."""
    waiting = list(answers)
    return proxy(lambda seen: waiting.pop(0) if waiting and "server-info" not in seen.path else OK)


def asked(server):
    return [seen for seen in server.requests if "server-info" not in seen.path]


def tracking_at(url):
    return Tracking(Locations(Path("unused"), tracking_uri=url))


def write(tracking):
    with tracking.reporting_faults():
        tracking.client.set_experiment_tag("1", "key", "value")


def test_pauses_grow_while_the_server_is_busy():
    with script(Answer(429), Answer(503), Answer(None), Answer(502)) as server:
        write(tracking_at(server.url))
    pauses = [later.at - seen.at for seen, later in itertools.pairwise(asked(server))]
    assert len(pauses) == 4
    assert all(pause >= 0.1 * 2**count for count, pause in enumerate(pauses))


@pytest.mark.parametrize("form", ["seconds", "date"])
def test_retry_after_is_honoured(form):
    header = "1" if form == "seconds" else email.utils.formatdate(time.time() + 3, usegmt=True)
    with script(Answer(429, {"Retry-After": header})) as server:
        write(tracking_at(server.url))
    first, second = asked(server)
    assert second.at - first.at >= 1


def test_a_long_retry_after_is_reported_and_holds_back_later_calls_too():
    with script(Answer(503, {"Retry-After": "3600"})) as server:
        tracking = tracking_at(server.url)
        for _ in range(2):
            with pytest.raises(MlflowError, match=r"asks for a pause of 3,[56]\d\d s") as caught:
                write(tracking)
    assert (len(asked(server)), caught.value.outage) == (1, True)


def test_a_cancel_ends_the_wait():
    with script(Answer(429, {"Retry-After": "100"})) as server:
        tracking = tracking_at(server.url)
        tracking.retrier.keep_waiting = iter([True, True, False, False]).__next__
        with pytest.raises(MlflowError, match="asks for a pause"):
            write(tracking)


def test_a_file_is_sent_whole_each_time_and_fetched_again():
    with script(Answer(503), OK, Answer(429), Answer(200, body=b"content")) as server:
        tracking = tracking_at(server.url)
        tracking.upload(RUN, "trace.npz", b"content")
        assert tracking.download(RUN, "trace.npz") == b"content"
    assert [seen.body for seen in asked(server)] == [b"content", b"content", b"", b""]


@pytest.mark.parametrize("answer", [Answer(503), Answer(None)])
def test_a_run_that_may_have_been_created_is_not_simply_asked_for_again(answer):
    with script(answer) as server:
        tracking = tracking_at(server.url)
        with pytest.raises(MlflowError), tracking.reporting_faults():
            tracking.client.create_run("1")
    assert len(asked(server)) == 1


@pytest.mark.parametrize(
    ("status", "tries", "outage", "advice"),
    [
        (503, retries.ATTEMPTS, True, ""),
        (401, 1, False, "MLFLOW_TRACKING_USERNAME"),
        (413, 1, False, "larger requests"),
    ],
)
def test_an_outage_is_told_from_a_refusal(monkeypatch, status, tries, outage, advice):
    monkeypatch.setattr(retries, "backoff", lambda _: 0)
    with script(*[Answer(status)] * 99) as server, pytest.raises(MlflowError) as caught:
        write(tracking_at(server.url))
    assert (len(asked(server)), caught.value.outage) == (tries, outage)
    assert str(status) in str(caught.value)
    assert advice in str(caught.value)


def test_a_server_that_is_away_is_not_waited_for(monkeypatch):
    monkeypatch.setattr(retries, "backoff", pytest.fail)
    with pytest.raises(MlflowAwayError):
        write(tracking_at(f"http://127.0.0.1:{free_port()}"))


def test_the_users_own_calls_keep_mlflows_retries(monkeypatch):
    assert not [name for name in os.environ if name.startswith("MLFLOW_HTTP_")]
    with script(OK, Answer(503)) as server:
        write(tracking_at(server.url))
        monkeypatch.setattr(retries, "backoff", pytest.fail)
        MlflowClient(server.url).set_experiment_tag("1", "key", "value")
    assert len(asked(server)) == 3
