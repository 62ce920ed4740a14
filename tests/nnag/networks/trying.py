"""Short ways to run a trial in a test."""

import functools
import math
from dataclasses import replace

from benchmarks.one_trial import train
from nnag.methods.budget import Budget
from nnag.methods.catalogue import METHODS
from nnag.networks.task import NetworkTask, TaskOptions
from nnag.optim.seeding import seed_everything
from nnag.theory.audit import audit
from tests.nnag.networks.ordinary_models import KINDS

SGD = {"lr": 0.1, "decay": 0.0, "weight_decay": 0.0}


def task_of(problem, **options):
    """`problem` may be a factory, which is then called as a sweep would call it."""
    seed_everything(0)
    problem = problem() if callable(problem) else problem
    return NetworkTask(problem, TaskOptions(**{"smoothness": math.nan} | options))


def task_for(kind, autocast=None):
    """One of the ordinary models, which is built once for all the tests."""
    return _built(kind, autocast)


@functools.cache
def _built(kind, autocast):
    return task_of(KINDS[kind], smoothness=1.0, autocast=autocast)


def epochs_of(task, epochs=2, seeds=range(1), batch=None, checkpoint=None):
    """A trial that is scored once in each epoch."""
    setting = SGD | {"batch": batch or task.own_batch or 16, "evaluate_every": 1 / epochs}
    budget = Budget("epochs", epochs)
    if epochs == 1:
        setting["evaluate_every"] = 10**9
    return list(train(task, METHODS["sgd"], setting, budget, seeds, "cpu", checkpoint))


def trace_of(task, **options):
    return replace(epochs_of(task, **options)[-1].trace, seconds=None)


def said(task):
    return " ".join(task.remarks.notes + task.remarks.warnings)


def assert_resumed_exactly(resumed, whole):
    """The two traces may differ only in their times, and in the window that the resume added."""
    ours, theirs = (replace(each, windows=None, seconds=None) for each in (resumed, whole))
    assert ours.to_bytes() == theirs.to_bytes()
    assert audit(resumed).result == audit(whole).result != "failed"
