"""The private parts of Ray and Optuna that the `internals` modules rely on.

A failure here after an upgrade says which of them has changed. Nothing here starts a server.
"""

import importlib
import inspect
import logging
import os
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import ray
from optuna.distributions import CategoricalDistribution, FloatDistribution

from tuning.cluster.jobs import JobAction, JobRequest
from tuning.running import internals as ray_internals
from tuning.search import fitting
from tuning.search.internals import CandidateSampler


def source(module):
    return inspect.getsource(importlib.import_module(module))


def test_ray_can_hold_a_stream_back():
    def items():
        yield 1

    task = ray_internals.streaming_task(items, 3)
    # Ray refuses an option that it does not know.
    assert task._default_options["_generator_backpressure_num_objects"] == 3
    assert '"_generator_backpressure_num_objects"' in source("ray.remote_function")


def test_ray_can_call_back_when_an_object_exists():
    assert callable(ray.ObjectRef._on_ready)


def test_ray_takes_a_folder_for_its_files(monkeypatch):
    named, text = inspect.signature(ray.init).parameters, inspect.getsource(ray.init)
    given = {}
    monkeypatch.setattr(ray, "init", lambda address, **options: given.update(options))
    ray_internals.start_local("/folder")
    assert "/folder" in given.values()
    assert all(name in named or f'kwargs.pop("{name}"' in text for name in given)


def test_rays_workers_name_their_session_folder():
    assert ray_internals.process_marker("/folder") == "=/folder/session_"
    assert 'f"session_{' in source("ray._private.node")
    assert "--raylet-name={" in source("ray._private.services")


def test_ray_has_the_constants_that_keep_it_on_loopback(monkeypatch):
    from ray._private import ray_constants

    readers = {"ENABLE_RAY_CLUSTER": "services", "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "worker"}
    for name, reader in readers.items():
        assert f"ray_constants.{name}" in source(f"ray._private.{reader}")
        monkeypatch.setattr(ray_constants, name, True)
        with ray_internals.loopback_only():
            assert getattr(ray_constants, name) is False
        assert getattr(ray_constants, name) is True


def test_rays_errors_are_printed_by_one_function_that_can_be_replaced(monkeypatch):
    from ray._private import worker

    assert list(inspect.signature(worker.print_to_stdstream).parameters) == [
        "data",
        "ignore_prefix",
    ]
    listener = inspect.getsource(worker.listen_error_messages)
    assert "print_to_stdstream(" in listener
    assert '"lines"' in listener
    logged = []
    monkeypatch.setattr(ray_internals, "log", SimpleNamespace(debug=logged.append))
    with ray_internals.brief_errors():
        worker.print_to_stdstream({"lines": ["A node died. Its state:", "…"]}, ignore_prefix=False)
    assert logged == ["Ray: A node died."]


def test_rays_job_client_logs_where_it_is_quietened():
    modules = [importlib.import_module(name) for name in ray_internals._JOB_CLIENT_LOGGERS]
    ray_internals.quieten_job_client()
    for module in modules:
        [logger] = [each for each in vars(module).values() if isinstance(each, logging.Logger)]
        assert logger.level == logging.ERROR


def test_ray_begins_a_jobs_output_with_the_lines_that_are_left_out():
    folder = Path(ray.__file__).parent / "dashboard/modules/job"
    assert "Runtime env is setting up" in (folder / "job_manager.py").read_text()
    assert "Running entrypoint" in (folder / "job_supervisor.py").read_text()
    assert ray_internals.is_job_preamble("INFO job_manager.py:1 -- Runtime env is setting up.")
    assert ray_internals.is_job_preamble("Running entrypoint for job x: nnag job")
    assert not ray_internals.is_job_preamble("quickstart: 8 trials.")


def test_a_request_survives_rays_expansion_of_variables(monkeypatch):
    from ray._private.utils import update_envs

    monkeypatch.setenv("NNAG_JOB", "")
    sent = JobRequest(JobAction.RUN, "in $PATH \\$", "postgresql://me:a${UNSET}b@host/db", None)
    update_envs({"NNAG_JOB": sent.to_json()})
    assert JobRequest.from_json(os.environ["NNAG_JOB"]) == sent


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_our_candidates_promise_nearly_as_much_as_optunas_own_search(monkeypatch, seed):
    ours, promises = CandidateSampler._optimize_acqf, []

    def both(sampler, acqf, best_params):
        theirs = super(CandidateSampler, sampler)._optimize_acqf(acqf, best_params)
        found = ours(sampler, acqf, best_params)
        promises.append(np.exp(acqf.eval_acqf_no_grad(np.array([found, theirs]))))
        return found

    monkeypatch.setattr(CandidateSampler, "_optimize_acqf", both)
    region = dict.fromkeys("xyz", FloatDistribution(-1, 1))
    region["word"] = CategoricalDistribution([0, 1])
    points = np.random.default_rng(seed).uniform(-1, 1, (14, 3)).tolist()
    results = [
        ({"x": x, "y": y, "z": z, "word": n % 2}, (x - 0.3) ** 2 + y**2 + z**2 / 2 + n % 2 / 4)
        for n, (x, y, z) in enumerate(points)
    ]
    first = fitting.fit(fitting.FitRequest(region, results, [], seed, None, is_small=True))
    results.append((first.params, 0.3))
    fitting.fit(fitting.FitRequest(region, results, [], seed, first.sampler, is_small=True))
    assert len(promises) == 2
    assert all(found > 0.8 * theirs for found, theirs in promises), promises
