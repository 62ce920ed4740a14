"""MLflow's real client, against a server that answers from a script."""

import email.utils
import os
import time
from pathlib import Path
from types import SimpleNamespace

import pytest

from tests.proxy import Answer, proxy
from tests.support import free_port
from tuning.core.errors import MlflowAwayError, MlflowError
from tuning.core.locations import Locations
from tuning.tracking import connection, retries
from tuning.tracking.connection import Tracking

OK = Answer(200, body=b"{}")
RUN = SimpleNamespace(artifact_uri="mlflow-artifacts:/1/run/artifacts")


@pytest.fixture(autouse=True)
def pauses(monkeypatch):
    """The pauses that nnag and MLflow's client ask for, which take no time here."""
    asked = []
    clock = SimpleNamespace(sleep=asked.append, time=time.time)
    for module in ("urllib3.util.retry", retries.__name__, connection.__name__):
        monkeypatch.setattr(f"{module}.time", clock)
    for name in [name for name in os.environ if name.startswith("MLFLOW_HTTP_")]:
        monkeypatch.delenv(name)
    with retries.restoring_client():
        yield asked


def is_aside(seen):
    """Whether it only asks for the server's health or features."""
    return seen.path.endswith((retries._PROBE, "/server-info"))


def script(*answers):
    """These answers in turn, and then success."""
    waiting = list(answers)
    return proxy(lambda seen: waiting.pop(0) if waiting and not is_aside(seen) else OK)


def asked(server):
    return [seen for seen in server.requests if not is_aside(seen)]


def tracking_at(url):
    return Tracking(Locations(Path("unused"), tracking_uri=url))


def write(tracking):
    with tracking.reporting_faults():
        tracking.client.set_experiment_tag("1", "key", "value")


def test_pauses_grow_while_the_server_is_busy(pauses):
    with script(Answer(429), Answer(503), Answer(None), Answer(502)) as server:
        write(tracking_at(server.url))
    assert len(asked(server)) == 5
    assert [int(pause) for pause in pauses if pause] == [2, 4, 8]


@pytest.mark.parametrize("form", ["seconds", "date"])
def test_retry_after_is_honoured(pauses, form):
    header = "60" if form == "seconds" else email.utils.formatdate(time.time() + 62, usegmt=True)
    with script(Answer(429, {"Retry-After": header})) as server:
        write(tracking_at(server.url))
    assert len(asked(server)) == 2
    assert 50 < sum(pauses) <= 62


def test_a_server_that_is_busy_from_the_start_is_waited_for_only_briefly(pauses):
    with proxy(lambda _: Answer(503, {"Retry-After": "20"})) as server:
        tracking_at(server.url)
    assert pauses == [20]
    with (
        proxy(lambda _: Answer(503, {"Retry-After": "3600"})) as server,
        pytest.raises(MlflowError, match="asks for a pause of 3,600 s") as caught,
    ):
        tracking_at(server.url)
    assert (len(server.requests), caught.value.outage, pauses) == (1, True, [20])


def test_a_file_is_sent_whole_each_time_and_fetched_again(capsys):
    listing, file = OK, Answer(200, body=b"content")
    with script(Answer(503), OK, listing, Answer(429), file) as server:
        tracking = tracking_at(server.url)
        tracking.upload(RUN, "trace.npz", b"content")
        assert tracking.download(RUN, "trace.npz") == b"content"
    assert [seen.body for seen in asked(server) if seen.method == "PUT"] == [b"content"] * 2
    assert capsys.readouterr().err == ""


@pytest.mark.slow
def test_an_upload_waits_the_longer_for_its_answer_the_larger_it_is(monkeypatch):
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_TIMEOUT", "1")
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "0")

    def as_a_slow_bucket(seen):
        time.sleep(1.5 if seen.method == "PUT" else 0)
        return OK

    with proxy(as_a_slow_bucket, clients_may_vanish=True) as server:
        tracking = tracking_at(server.url)
        tracking.upload(RUN, "model.pt", bytes(2**23))
        with pytest.raises(MlflowAwayError), tracking.reporting_faults():
            tracking.upload(RUN, "small", b"content")
    paths = [seen.path.partition("mlflow-artifacts")[2] for seen in asked(server)]
    assert paths == ["/artifacts/1/run/artifacts/model.pt", "/artifacts/1/run/artifacts/small"]


@pytest.mark.parametrize(
    ("server", "host"),
    [("http://me:secret@Lab.org:5000/x", "lab.org:5000"), ("https://lab.org:443", "lab.org")],
)
def test_the_advice_names_the_host_as_a_client_sends_it(server, host):
    assert f"`--allowed-hosts {host}`" in retries.host_advice(server)


@pytest.mark.parametrize("answer", [Answer(503), Answer(None)])
def test_a_run_that_may_have_been_created_is_looked_for_before_it_is_asked_for_again(answer):
    with script(answer, answer) as server:
        tracking = tracking_at(server.url)
        looks = iter([None, None, "the run"])
        found = tracking.find_or_create(looks.__next__, lambda: tracking.client.create_run("1"))
    assert (found, len(asked(server))) == ("the run", 2)


@pytest.mark.parametrize(("status", "tries"), [(503, 6), (403, 1)])
def test_creating_is_given_up_in_the_end(status, tries):
    with script(*[Answer(status)] * 99) as server:
        tracking = tracking_at(server.url)
        with pytest.raises(MlflowError, match=str(status)), tracking.reporting_faults():
            tracking.find_or_create(lambda: None, lambda: tracking.client.create_run("1"))
    assert len(asked(server)) == tries


@pytest.mark.parametrize(
    ("status", "tries", "outage", "advice"),
    [
        (503, 5, True, ""),
        (429, 5, True, ""),
        (401, 1, False, "MLFLOW_TRACKING_USERNAME"),
        (403, 1, False, "--allowed-hosts 127.0.0.1:"),
        (413, 1, False, "larger requests"),
    ],
)
def test_an_outage_is_told_from_a_refusal(status, tries, outage, advice):
    with script(*[Answer(status)] * 99) as server, pytest.raises(MlflowError) as caught:
        write(tracking_at(server.url))
    assert (len(asked(server)), caught.value.outage) == (tries, outage)
    assert str(status) in str(caught.value)
    assert advice in str(caught.value)


def test_a_server_that_is_away_is_not_waited_for(pauses):
    with pytest.raises(MlflowAwayError):
        tracking_at(f"http://127.0.0.1:{free_port()}")
    assert pauses == []


def test_a_server_that_goes_away_is_named():
    with script() as server:
        tracking = tracking_at(server.url)
    with pytest.raises(MlflowAwayError):
        write(tracking)


def test_the_users_settings_hold_and_nnags_own_end_with_the_sweep(monkeypatch):
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "1")
    before = dict(os.environ)
    with retries.restoring_client(), script(*[Answer(503)] * 99) as server:
        tracking = tracking_at(server.url)
        assert os.environ != before
        with pytest.raises(MlflowError):
            write(tracking)
    assert (len(asked(server)), os.environ) == (2, before)
