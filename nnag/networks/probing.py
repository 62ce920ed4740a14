"""Try a problem on a batch or two, to find out how its model is to be called and scored."""

import contextlib
import inspect
import itertools
import traceback
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import nn
from torch.nn.utils.rnn import PackedSequence

from nnag.data.options import Remarks
from nnag.errors import InputError, counted
from nnag.networks.default_error import ErrorRule, are_labels
from nnag.networks.feeding.feed import Batch
from nnag.networks.feeding.ready_batches import USE_AS_BATCHES, may_be_a_batch
from nnag.networks.problem import Criterion, other_scores
from nnag.networks.replica import Recipe, Replica, as_pair
from nnag.networks.scores.batchings import some_batches
from nnag.networks.scores.choosing import Chooser
from nnag.networks.scores.earlier import corrections
from nnag.networks.scores.sklearn_metrics import Call, is_from_sklearn, takes_truth_first
from nnag.networks.trying import computed_on_host, data_to_try, round_as_the_host, seeded_on
from nnag.optim.nested import map_tensors
from nnag.trace import ERROR, LOSS

_BATCHES_TRIED = 4


class Probe:
    """Completes a recipe by trying its problem. `remarks` tell the user of each decision."""

    def __init__(self, recipe: Recipe, objective: str, device: str = "cpu") -> None:
        self.recipe = recipe
        self._device = device
        self._objective = objective
        self.remarks = Remarks()
        # What is done beyond training the model in training mode and taking its arg max. A stored
        # sweep must have done the same, or its trials would not compare with new ones.
        self.handling: list[str] = []
        self._device_data = data_to_try(recipe, device)
        with self._hint_at_ready_batches():
            self._choose_how_to_call()
        self._copy_shared_weights()
        with self._replica() as replica:
            self.weights = sum(each.numel() for each in replica.parameters)
            with self._hint_at_ready_batches():
                self._check_training_step(replica)
            self._remark_on_modes(replica)
            self._try_single_sample(replica)
            self._try_scoring(replica)
            self._choose_error(replica)
            self._choose_how_to_call_metrics(replica)
            self._choose_how_to_score(replica)

    @contextlib.contextmanager
    def _replica(self) -> Iterator[Replica]:
        replica = Replica(self.recipe, 0, self._device_data)
        with replica.active():
            round_as_the_host(self._device)
            yield replica

    @contextlib.contextmanager
    def _hint_at_ready_batches(self) -> Iterator[None]:
        """Add to a failure on the first batch, if the model does take one sample for a batch."""
        try:
            yield
        except Exception as error:
            with contextlib.suppress(Exception), self._replica() as replica:
                content = some_batches(replica, "train")[0].fetch()
                item = map_tensors(lambda tensor: tensor[0], content)
                if may_be_a_batch(item):
                    replica.loss_of(Batch(1, lambda: item))
                    error.add_note(f"If `train` holds ready batches, {USE_AS_BATCHES}.")
            raise

    def _decide(self, **decisions: object) -> None:
        self.recipe = replace(self.recipe, **decisions)  # type: ignore[arg-type]

    def _choose_how_to_call(self) -> None:
        """Spread the inputs over the arguments, unless the model takes them only as they are."""
        copy = self.recipe.parts.copy()
        problem, feeds = copy.value
        if problem.loss is None:
            return
        with self.recipe.process.applied(), copy.active():
            size = feeds["train"].split_size.batch_size
            first = next(iter(feeds["train"].batches(self._device_data, size, shuffle=False)))
            inputs, _ = as_pair(first.fetch())
        if not isinstance(inputs, tuple | list | Mapping) or isinstance(inputs, PackedSequence):
            return
        errors = []
        for spreads in (True, False):
            self._decide(spreads_inputs=spreads)
            try:
                with self._replica() as replica:
                    if not spreads or _can_spread(replica.model, inputs):
                        replica.loss_of(some_batches(replica, "train")[0])
                        return
            except Exception as error:
                errors.append(error)
        raise errors[0]

    def _copy_shared_weights(self) -> None:
        first, second = (Replica(self.recipe, 0, self._device_data) for _ in range(2))
        if _addresses(first.model) & _addresses(second.model):
            self._decide(copies_model=True)

    def _check_training_step(self, replica: Replica) -> None:
        if not replica.parameters:
            raise InputError("the model has no weights that require a gradient. Unfreeze some.")
        loss = replica.loss_of(some_batches(replica, "train")[0])
        if not loss.requires_grad:
            raise InputError(
                "the loss has no gradient. Look for `detach`, `item`, `argmax` or `no_grad` "
                "between the model's weights and the loss."
            )
        if not loss.isfinite():
            self.remarks.warnings.append(
                f"The loss of the first batch is {loss.item()}, before any step. Look for NaN in "
                "the data, and for a logarithm or a division in the loss."
            )
        if own := self.weights - sum(
            p.numel() for p in replica.model.parameters() if p.requires_grad
        ):
            self.handling.append("training the loss's own weights")
            self.remarks.notes.append(
                f"The loss has {counted(own, 'weight')} of its own, trained with the model's. To "
                "keep them fixed, call requires_grad_(False) on the loss."
            )
        known = set(map(id, replica.parameters))
        if stray := sum(each.numel() for each in _weights_behind(loss) if id(each) not in known):
            self.remarks.warnings.append(
                f"The loss depends on {counted(stray, 'weight')} outside the model and the loss "
                "module, which will not be trained. To train them, register them in one of the "
                "two: a plain list of layers must be an nn.ModuleList. To silence this, call "
                "requires_grad_(False) on them."
            )

    def _remark_on_modes(self, replica: Replica) -> None:
        if replica.came_in_eval:
            self.remarks.notes.append(
                "The model came in evaluation mode, and trains in training mode. To keep some "
                "layers in evaluation mode, call eval() on those alone."
            )
        kept = [each for each in replica.kept_in_eval if not list(each.children())]
        if replica.kept_in_eval and _modes_matter(replica):
            self.handling.append("keeping layers in evaluation mode")
            self.remarks.notes.append(
                f"Evaluation mode is kept in training for {counted(max(len(kept), 1), 'layer')} "
                "that came in it. If that is not meant, call train() on the model."
            )

    def _try_single_sample(self, replica: Replica) -> None:
        feed = replica.feeds["train"]
        try:
            batch = next(iter(feed.batches(self._device_data, 1, shuffle=False)))
            if batch.size > 1:  # the loader forms its batches itself
                batch = Batch(1, partial(map_tensors, _first_row, batch.fetch()))
            replica.loss_of(batch)
        except Exception as error:
            # Any other failure is the rehearsal's to report, if there is such a batch at all.
            self._decide(skips_single=_is_refusal_of_norm(error, replica))
        if self.recipe.skips_single and feed.split_size.fixed_steps is not None:
            self.remarks.notes.append(
                "Batches of one sample are left out, since batch norm cannot train on them."
            )

    def _try_scoring(self, replica: Replica) -> None:
        replica.layers.eval()
        [batch] = some_batches(replica, "validation")
        try:
            with torch.no_grad():
                replica.loss_of(batch)
        except Exception:
            try:
                replica.loss_of(batch)
            except Exception as error:
                error.add_note("That was on the validation set, in evaluation mode.")
                raise
            self._decide(scores_with_gradients=True)

    def _choose_error(self, replica: Replica) -> None:
        if replica.problem.error is not None:
            return
        rule = None
        plain = True
        if replica.problem.loss is not None:
            outputs, targets = self._with_labels(replica)
            rule = ErrorRule.find(self._loss_on_host(replica), outputs, targets)
            if rule:
                plain = rule.axis == 1 and bool(rule.counted(outputs, targets).all())
                plain &= not rule.ignored
            elif torch.is_tensor(outputs) and torch.is_tensor(targets):
                plain = not (are_labels(targets) and outputs.ndim == targets.ndim + 1)
        self._decide(error_rule=rule)
        if not plain:
            self.handling.append("reading the error from what the loss counts")
        if rule is None:
            self.remarks.notes.append(
                "The error is the loss, since the outputs and the targets are not plainly classes. "
                "For another, give Problem.error."
            )
        elif rule.axis is None:
            self.remarks.notes.append(
                f"The error is the share of wrong labels, with outputs above {rule.threshold:g} as "
                "positive."
            )
        elif not plain:
            self.remarks.notes.append(
                "The error is the share of wrong classes, among the labels that the loss counts."
            )
        else:
            self.remarks.notes.append("The error is the share of wrong classes.")

    def _choose_how_to_call_metrics(self, replica: Replica) -> None:
        calls = {}
        for name, metric in other_scores(replica.problem).items():
            if replica.problem.loss is None and is_from_sklearn(metric):
                raise InputError(
                    f"`{name}` is scikit-learn's, and `batch_loss` shows no outputs to give it "
                    "with y_true. Give `loss`, or an object with reset, update and compute."
                )
            if replica.problem.loss is not None and takes_truth_first(metric):
                loss = self._loss_on_host(replica)
                calls[name] = Call.find(name, metric, loss, *self._with_labels(replica))
                self.remarks.notes.append(
                    f"`{name}` gets the targets as y_true, and then {calls[name].prediction.value}."
                )
        self._decide(calls=calls)

    def _choose_how_to_score(self, replica: Replica) -> None:
        objective: str | None = self._objective
        if objective == ERROR and replica.problem.error is None:
            objective = None if self.recipe.error_rule else LOSS
        # Without autocast, whose rounding would hide a difference between two batchings.
        replica.recipe = replace(self.recipe, autocast=None)
        with torch.set_grad_enabled(self.recipe.scores_with_gradients):
            self._decide(ways=Chooser(replica, objective, self.remarks).ways())
            replica.recipe = replace(self.recipe, autocast=None)
            if objective:
                self.handling += corrections(replica, objective)

    def _loss_on_host(self, replica: Replica) -> Criterion:
        """Return the loss, for questions with outputs and labels that it may refuse."""
        assert replica.problem.loss is not None
        return computed_on_host(self._device, replica.problem.loss)

    def _with_labels(self, replica: Replica) -> tuple[Any, Any]:
        """Return on the host the outputs and targets of a near batch that is not all padding."""
        for split in ("validation", "train"):
            for batch in some_batches(replica, split, _BATCHES_TRIED):
                with torch.set_grad_enabled(self.recipe.scores_with_gradients):
                    arguments = replica.arguments(batch)
                    if self._device != "cpu":
                        arguments = map_tensors(torch.Tensor.cpu, arguments)
                    loss = replica.loss_of(batch)
                if loss.isfinite() and loss != 0:
                    return arguments
        return arguments


def _modes_matter(replica: Replica) -> bool:
    """Tell whether training mode for every layer would change the loss."""
    [batch] = some_batches(replica, "train")
    losses = []
    for set_modes in (replica.train, replica.layers.train):
        set_modes()
        # Batch norm raises that on one sample.
        with seeded_on(replica.device_data.device, 0), contextlib.suppress(ValueError):
            losses.append(replica.loss_of(batch).item())
    replica.train()
    return len(losses) < 2 or losses[0] != losses[1]


def _is_refusal_of_norm(error: BaseException | None, replica: Replica) -> bool:
    """Tell whether batch norm or group norm has raised, as they do for one value in a channel."""
    if isinstance(error, torch.jit.Error):  # TorchScript leaves no frames, and no classes
        kinds = (getattr(layer, "original_name", "") for layer in replica.layers.modules())
        return any("BatchNorm" in kind or kind == "GroupNorm" for kind in kinds)
    norms = (nn.functional.batch_norm.__code__, nn.functional.group_norm.__code__)
    while error:
        frames = traceback.walk_tb(error.__traceback__)
        if isinstance(error, ValueError) and any(frame.f_code in norms for frame, _ in frames):
            return True
        error = error.__cause__ or error.__context__  # `torch.compile` wraps it
    return False


def _first_row(tensor: torch.Tensor) -> torch.Tensor:
    return tensor[:1] if tensor.ndim else tensor


def _can_spread(model: nn.Module, inputs: Mapping[str, object] | list | tuple) -> bool:
    try:
        signature = inspect.signature(model.forward)
    except ValueError:  # a scripted model has none
        return True
    try:
        signature.bind(**inputs) if isinstance(inputs, Mapping) else signature.bind(*inputs)
    except TypeError:
        return False
    return True


def _addresses(model: nn.Module) -> set[int]:
    tensors = itertools.chain(model.parameters(), model.buffers())
    return {each.data_ptr() for each in tensors if each.layout is torch.strided and each.numel()}


def _weights_behind(loss: torch.Tensor) -> Iterator[nn.Parameter]:
    waiting = [loss.grad_fn]
    seen = set()
    while waiting:
        node = waiting.pop()
        if node is not None and node not in seen:
            seen.add(node)
            waiting += [earlier for earlier, _ in node.next_functions]
            if isinstance(variable := getattr(node, "variable", None), nn.Parameter):
                yield variable
