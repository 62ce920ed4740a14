"""One seed's own copy of a problem: its model, its loss and its data, on a device."""

import contextlib
import copy
import itertools
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NotRequired, TypeAlias, TypedDict

import torch
from torch import nn

from nnag.errors import InputError
from nnag.networks.attributes import Attributes
from nnag.networks.comparing import count_numbers
from nnag.networks.compiling import compile_in_place
from nnag.networks.default_error import ErrorRule
from nnag.networks.feeding.feed import Batch, DeviceData, Feed
from nnag.networks.feeding.table import TensorTable
from nnag.networks.feeding.whole import SampledTableFeed, TableFeed
from nnag.networks.isolation.freezing import Frozen
from nnag.networks.isolation.generators import generator_state, set_generator_state
from nnag.networks.isolation.process import ProcessSettings
from nnag.networks.placement import criterion_on
from nnag.networks.problem import Criterion, Problem
from nnag.networks.scores.sklearn_metrics import Call
from nnag.networks.scores.ways import Way
from nnag.networks.speed import SpeedOptions
from nnag.optim.internals import buffer_slots
from nnag.optim.seeding import seed_everything

Weights: TypeAlias = dict[str, torch.Tensor]


@dataclass(frozen=True)
class Recipe:
    """All that a replica is made from. `nnag.networks.probing` works out those after `cpus`."""

    parts: Frozen[tuple[Problem, dict[str, Feed]]]  # the feeds stand for the problem's data
    tables: Sequence[TensorTable]
    process: ProcessSettings
    autocast: torch.dtype | None = None
    cpus: int = 1
    arguments: Mapping[str, object] = field(default_factory=dict, kw_only=True)  # of the model
    speed: SpeedOptions = field(default_factory=SpeedOptions, kw_only=True)
    copies_model: bool = False  # its builder hands out weights that a library keeps
    spreads_inputs: bool = False
    skips_single: bool = False  # batch norm cannot train on a batch of one
    scores_with_gradients: bool = False  # the loss differentiates the model's outputs
    error_rule: ErrorRule | None = None
    calls: Mapping[str, Call] = field(default_factory=dict)  # of the scores that take y_true first
    ways: Mapping[str, Way] = field(default_factory=dict)  # of the scores that are functions

    def device_data(self, device: str) -> DeviceData:
        """Return the data on a device, for the replicas of one pack to share."""
        return DeviceData(self.tables, device, self.cpus)


class ReplicaState(TypedDict):
    """All that training has changed. What a problem does not have is left out."""

    model: Weights
    loss: NotRequired[Weights]
    attributes: NotRequired[dict[str, object]]
    generators: NotRequired[list[object]]


class Replica:
    """One seed's model, loss and data, which share nothing with another's.

    Whatever runs the user's code belongs within `active()`.
    """

    def __init__(self, recipe: Recipe, seed: int, device_data: DeviceData) -> None:
        self.recipe, self.seed, self.device_data = recipe, seed, device_data
        with recipe.process.applied():
            seed_everything(0)  # on a worker, this is where the user's modules are imported
            self._copy = recipe.parts.copy()
        self.problem, self.feeds = self._copy.value
        loss = self.problem.batch_loss if self.problem.loss is None else self.problem.loss
        assert loss is not None
        with self.active():
            seed_everything(seed)
            self.model = self._build_model()
            self.loss = self.placed(loss)
            # As one module, which holds a weight once also where the model and the loss share it.
            self.layers = nn.ModuleDict({"model": self.model})
            if isinstance(loss, nn.Module):
                self.layers["loss"] = loss
            # A model that comes in evaluation mode as a whole has been loaded so, and not frozen.
            self.came_in_eval = not any(layer.training for layer in self.model.modules())
            if self.came_in_eval:
                self.model.train()
            self.kept_in_eval = [layer for layer in self.layers.modules() if not layer.training]
            self._shape_lazy_layers()
            self.train()
        self.parameters = [weight for weight in self.layers.parameters() if weight.requires_grad]
        self._attributes = Attributes(self.layers)
        self._generators = [*self._copy.generators, *self._attributes.generators()]

    @contextlib.contextmanager
    def active(self) -> Iterator[None]:
        """Put the process and the user's modules as this replica last saw them, for a while."""
        with self.recipe.process.applied(), self._copy.active():
            yield

    def compile_if_asked(self) -> None:
        """Apply `task.compile`. It pays only for a replica that is to take a trial's steps."""
        if self.recipe.speed.compile:
            is_table = isinstance(self.feeds["train"], TableFeed | SampledTableFeed)
            with self.active():
                compile_in_place(self.model, has_fixed_shapes=is_table)

    def train(self) -> None:
        """Set training mode, but for the layers that the user has left in evaluation mode."""
        self.layers.train()
        for layer in self.kept_in_eval:
            layer.training = False

    def trainable(self, batches: Iterable[Batch]) -> Iterator[Batch]:
        """Yield the batches, without those of one sample if batch norm cannot train on them."""
        return (batch for batch in batches if batch.size > 1 or not self.recipe.skips_single)

    def placed(self, criterion: Criterion) -> Criterion:
        """Return a loss or a metric that works on this replica's device."""
        return criterion_on(torch.device(self.device_data.device), criterion)

    def precision(self) -> contextlib.AbstractContextManager[object]:
        """Return the autocast context for a forward pass and its loss."""
        if self.recipe.autocast is None:
            return contextlib.nullcontext()
        return torch.autocast(torch.device(self.device_data.device).type, self.recipe.autocast)

    def arguments(self, batch: Batch) -> tuple[Any, Any]:
        """Return what the loss and the metrics take: (outputs, targets) or (model, batch)."""
        content = batch.fetch()
        if self.problem.loss is None:
            return self.model, content
        inputs, targets = as_pair(content)
        if not self.recipe.spreads_inputs:
            return self.model(inputs), targets
        if isinstance(inputs, tuple | list):
            return self.model(*inputs), targets
        return self.model(**inputs), targets

    def loss_of(self, batch: Batch) -> torch.Tensor:
        """Return the batch's mean loss."""
        with self.precision():
            return one_number(self.loss(*self.arguments(batch)))

    def reachable(self) -> object:
        """Return all that the model and the loss can reach, such as a counter in a closure."""
        values = [each.value for each in self._copy.variables]
        return self.layers, self.problem.loss, self.problem.batch_loss, values

    def plain_numbers(self) -> Counter[float]:
        """Count the Python numbers that the model and the loss can reach."""
        return count_numbers(self.reachable())

    def named_parameters(self) -> dict[str, torch.Tensor]:
        """Return the trained weights in order, by the model's own names, and the loss's."""
        named = self.layers.named_parameters()
        return {name.removeprefix("model."): each for name, each in named if each.requires_grad}

    def generator_states(self) -> list[object]:
        """Return the states of the random generators that the problem's own objects hold."""
        return [generator_state(generator) for generator in self._generators]

    def set_generator_states(self, states: Sequence[object]) -> None:
        """Put those generators back in such states."""
        for generator, state in zip(self._generators, states, strict=True):
            set_generator_state(generator, state)

    def state_dict(self) -> ReplicaState:
        """Return all that training has changed, with the tensors themselves and not copies."""
        state = ReplicaState(model=self.model.state_dict())
        if "loss" in self.layers and (weights := self.layers["loss"].state_dict()):
            state["loss"] = weights
        if attributes := self._attributes.changed():
            state["attributes"] = attributes
        if self._generators:
            state["generators"] = self.generator_states()
        return state

    def load_state_dict(self, state: ReplicaState) -> None:
        """Go on from a `state_dict` whose tensors are on the host."""
        self._load(self.model, state["model"])
        if "loss" in state:
            self._load(self.layers["loss"], state["loss"])
        self._attributes.restore(state.get("attributes", {}), self.device_data.device)
        if "generators" in state:
            self.set_generator_states(state["generators"])

    def _load(self, module: nn.Module, weights: Weights) -> None:
        for prefix, layer in module.named_modules():
            for name, buffer in buffer_slots(layer).items():  # training may make or resize it
                saved = weights.get(f"{prefix}.{name}".lstrip("."))
                if saved is not None and (buffer is None or buffer.shape != saved.shape):
                    setattr(layer, name, torch.empty_like(saved, device=self.device_data.device))
        module.load_state_dict(weights)

    def _build_model(self) -> nn.Module:
        given = self.problem.model
        model = given if isinstance(given, nn.Module) else given(**self.recipe.arguments)
        if not isinstance(model, nn.Module):
            raise InputError(f"`model` gave a {type(model).__name__}. It must give an nn.Module.")
        return (copy.deepcopy(model) if self.recipe.copies_model else model).to(
            self.device_data.device
        )

    def _shape_lazy_layers(self) -> None:
        """Run a batch through layers such as `nn.LazyLinear`, which have no weights until then."""
        feed = self.feeds["train"]
        for set_mode in (self.layers.eval, self.train):  # some are used in training alone
            if any(map(nn.parameter.is_lazy, self.layers.parameters())):
                set_mode()
                batches = feed.batches(self.device_data, feed.split_size.batch_size, shuffle=False)
                for batch in itertools.islice(batches, 1):
                    self.loss_of(batch)


def as_pair(batch: Any) -> tuple[Any, Any]:
    """Split a batch into its inputs and its targets."""
    if isinstance(batch, tuple | list) and len(batch) == 2:
        return batch[0], batch[1]
    form = f"has {len(batch)} parts" if type(batch) in (tuple, list) else f"is a {_kind(batch)}"
    raise InputError(
        f"a batch {form}, and `loss` needs a pair (inputs, targets). Make each sample such a "
        "pair, or give `batch_loss=function(model, batch)` in place of `loss`."
    )


def one_number(value: object, what: str = "the loss") -> torch.Tensor:
    """Return a tensor of one value without its dimensions, and refuse anything else."""
    if not isinstance(value, torch.Tensor) or value.numel() != 1:
        raise InputError(
            f"{what} gave a {_kind(value)}. It must give one number, such as the batch's mean."
        )
    return value.reshape(()) if value.ndim else value


def _kind(value: object) -> str:
    if isinstance(value, torch.Tensor):
        return f"tensor of shape {tuple(value.shape)}"
    return type(value).__name__
