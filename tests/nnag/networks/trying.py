"""Short ways to run a trial in a test."""

import math

from nnag.methods.budget import Budget
from nnag.methods.catalogue import METHODS
from nnag.networks.task import NetworkTask, TaskOptions
from nnag.networks.training import train
from nnag.optim.seeding import seed_everything

SGD = {"lr": 0.1, "decay": 0.0, "weight_decay": 0.0}


def task_of(problem, **options):
    """`problem` may be a factory, which is then called as a sweep would call it."""
    seed_everything(0)
    problem = problem() if callable(problem) else problem
    return NetworkTask(problem, TaskOptions(**{"smoothness": math.nan} | options))


def epochs_of(task, epochs=2, seeds=range(1), batch=None, checkpoint=None):
    setting, budget = SGD | {"batch": batch or task.own_batch or 16}, Budget("epochs", epochs)
    return list(train(task, METHODS["sgd"], setting, budget, seeds, "cpu", checkpoint))


def trace_of(task, **options):
    return epochs_of(task, **options)[-1].trace


def said(task):
    return " ".join(task.remarks.notes + task.remarks.warnings)
