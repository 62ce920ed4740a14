"""A problem made ready for workers: its data in feeds, a recipe for its replicas, and its facts."""

import inspect
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch

from nnag.data.options import Remarks
from nnag.errors import InputError, suggest
from nnag.methods.budget import Budget
from nnag.methods.extras import TASK, with_prefix_removed
from nnag.methods.method import Method
from nnag.methods.parameters import Setting
from nnag.networks.clock import Clock, PassSize
from nnag.networks.feeding.feed import SplitSize
from nnag.networks.feeding.splits import Splits
from nnag.networks.isolation.freezing import Frozen
from nnag.networks.isolation.process import ProcessSettings, settings_kept
from nnag.networks.probing import Probe
from nnag.networks.problem import Problem
from nnag.networks.replica import Recipe, Replica
from nnag.networks.smoothness import estimate_smoothness
from nnag.networks.speed import SpeedOptions
from nnag.networks.trying import data_to_try
from nnag.optim.seeding import seed_everything
from nnag.trace import ERROR, LOSS, TaskFacts


@dataclass(frozen=True)
class TaskOptions:
    """What a sweep says of how a problem is to be trained and judged."""

    validation: float = 0.1  # the share of the training set to hold out, if the problem has none
    smoothness: float | None = None  # None: estimate it. NaN: nothing needs it.
    autocast: torch.dtype | None = None
    speed: SpeedOptions = field(default_factory=SpeedOptions)
    metric: str = ERROR  # the objective
    maximise: bool = False
    batch: int | None = None  # a size that the sweep trains with, if no method takes the default
    cpus: int = 1  # of each trial
    environment: Mapping[str, str] = field(default_factory=dict)  # variables that its code has set
    arguments: Mapping[str, object] = field(default_factory=dict)  # of the model that is tried
    may_be_endless: bool = False  # no trial needs to know the length of a pass over `train`
    marks_are_epochs: bool = False  # as in a stored sweep that began before there were marks
    device: str = "cpu"  # on which the problem is tried


class NetworkTask:
    """It takes the problem and the process's settings as they are now, and changes neither."""

    def __init__(self, problem: Problem, options: TaskOptions) -> None:
        _check_model_arguments(problem, options.arguments)
        if options.metric not in (names := [ERROR, LOSS, *problem.metrics]):
            raise InputError(
                f"the objective {options.metric!r} is not among Problem.metrics. "
                + suggest(options.metric, names)
            )
        process = ProcessSettings.current(options.environment).as_asked(options.speed)
        data = {name: getattr(problem, name) for name in ("train", "validation", "test")}
        data = {name: given for name, given in data.items() if given is not None}
        code = replace(problem, train=(), validation=None, test=None)
        shared_with_model = Frozen(code, "the model or the loss").data_ids
        with settings_kept():
            seed_everything(0)
            splits = Splits(
                data, options.validation, options.cpus, shared_with_model, options.may_be_endless
            )
        train = splits.feeds["train"]
        if options.batch and (train.split_size.is_endless or train.split_size.steps(options.batch)):
            train.split_size = replace(train.split_size, asked_size=options.batch)
        parts = Frozen((code, splits.feeds), "the data")
        recipe = Recipe(
            parts,
            splits.tables,
            process,
            options.autocast,
            options.cpus,
            arguments=options.arguments,
            speed=options.speed,
        )
        probe = Probe(recipe, options.metric, options.device)

        self.recipe = probe.recipe
        self.tried_on = options.device
        self.split_sizes = {name: feed.split_size for name, feed in splits.feeds.items()}
        self.data_hash, self.resumable = splits.data_hash, splits.resumable
        self.handling = probe.handling
        if splits.processes:
            self.handling.append(f"reading with {splits.processes} loader workers (resources.cpus)")
        sizes = (_size_in_words(name, self.split_sizes[name]) for name in [*data, "validation"])
        self.remarks = Remarks([f"Samples: {', '.join(dict.fromkeys(sizes))}."])
        for each in (splits.remarks, probe.remarks):
            self.remarks.notes += each.notes
            self.remarks.warnings += each.warnings
        takes_single_samples = self.own_batch == 1 and train.split_size.fixed_steps is None
        if takes_single_samples and not options.batch:
            self.remarks.warnings.append(
                "`train` is a DataLoader with batch_size 1, which is torch's default, so a method "
                "without `batch` trains on one sample at a time. Give the loader a batch_size. If "
                "1 is meant, set `batch: 1` for each method."
            )
        if options.metric != ERROR or options.maximise:
            best = "highest" if options.maximise else "lowest"
            self.remarks.notes.append(f"The trial with the {best} {options.metric} wins.")
        self.facts = TaskFacts(
            samples=self.split_sizes["train"].samples,
            features=probe.weights,
            smoothness=options.smoothness
            or estimate_smoothness(self.recipe, self.remarks, self.tried_on),
            true_smoothness=None,
            optimum=None,
            convex=False,
            rounding=0.0,
            metric=options.metric,
            maximise=options.maximise,
        )
        self._is_estimated = options.smoothness is None
        self._marks_are_epochs = options.marks_are_epochs
        self.is_repeatable = True  # until a rehearsal shows that a seed does not fix a trial

    @property
    def curvature(self) -> float | None:
        """The estimate of L, also where the sweep declares another or needs none.

        It only tells a search where to begin, so a model that allows no estimate goes without.
        """
        return self.facts.smoothness if self._is_estimated else self._estimate

    @cached_property
    def _estimate(self) -> float | None:
        try:
            return estimate_smoothness(self.recipe, Remarks(), self.tried_on)
        except Exception:
            return None

    @property
    def own_batch(self) -> int | None:
        """A loader's own batch size, if the training data is one."""
        split_size = self.split_sizes["train"]
        return split_size.batch_size if split_size.from_loader else None

    def leaves_out_last(self, batch: int) -> bool:
        """Whether an epoch would end with one sample, which batch norm cannot take."""
        return self.recipe.skips_single and self.split_sizes["train"].last_short(batch) == 1

    def clock(self, budget: Budget, method: Method, setting: Setting) -> Clock:
        """Make the clock of one seed of a trial, which also has the plan of its steps."""
        size = self._pass_size(setting["batch"], method.extras(setting).accumulate)
        return Clock(budget, method, setting, size, marks_are_epochs=self._marks_are_epochs)

    def recipe_for(self, setting: Setting) -> Recipe:
        """Return the recipe with a setting's own arguments for the model."""
        arguments = with_prefix_removed(TASK, setting)
        return replace(self.recipe, arguments=arguments) if arguments else self.recipe

    def replica(self, seed: int, device: str = "cpu") -> Replica:
        """A fresh one, with the seed's initial weights."""
        return Replica(self.recipe, seed, self.recipe.device_data(device))

    def replica_to_try(self) -> Replica:
        """Return a fresh one of seed 0, on the device on which the problem is tried."""
        return Replica(self.recipe, 0, data_to_try(self.recipe, self.tried_on))

    def _pass_size(self, batch: int, accumulate: int) -> PassSize:
        train = self.split_sizes["train"]
        if train.is_endless:
            return PassSize(0, 0, batch * accumulate)
        skipped = self.leaves_out_last(batch)
        batches = max(train.steps(batch) - skipped, 1)
        steps = math.ceil(batches / accumulate)
        if train.fixed_steps is not None:
            return PassSize(train.samples, steps, train.samples / batches * accumulate)
        samples = min(train.samples - skipped, batches * batch)
        return PassSize(samples, steps, batch * accumulate)


def _size_in_words(name: str, size: SplitSize) -> str:
    words = f"{size.samples:,} {name}"
    if size.is_endless:
        words = f"a stream of unknown length to {name} on"
    if name == "train" and size.fixed_steps is not None:  # with time first, this may surprise
        words += f" (counting {size.batch_size:,} in a batch)"
    return words


def _check_model_arguments(problem: Problem, arguments: Mapping[str, object]) -> None:
    if not arguments:
        return
    if isinstance(problem.model, torch.nn.Module):
        raise InputError(
            "task.params are arguments of Problem.model, which is a finished module. Give a "
            "function or a class that builds it."
        )
    parameters = inspect.signature(problem.model).parameters
    takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    for name in () if takes_any else sorted(arguments.keys() - parameters.keys()):
        remedy = suggest(name, parameters) if parameters else "Add it to that function."
        raise InputError(
            f"Problem.model has no argument `{name}`, which task.params gives. {remedy}"
        )
