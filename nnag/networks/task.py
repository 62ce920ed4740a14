"""A problem made ready for workers: its data split, as arrays, and its facts."""

import copy
import hashlib
import math
import warnings

import numpy as np
import torch

from nnag.errors import InputError
from nnag.networks.estimates import estimate_smoothness
from nnag.networks.placement import Criterion, criterion_on
from nnag.networks.problem import Problem
from nnag.optim.seeding import seed_everything
from nnag.trace import TaskFacts

Split = tuple[torch.Tensor, torch.Tensor]
_SCORED_AT_ONCE = 250
_HESSIAN_SAMPLES = 256


class NetworkTask:
    """`validation` is the share of the training set to hold out, if the problem names none."""

    def __init__(self, problem: Problem, validation: float, smoothness: float | None) -> None:
        self._model, self._loss, self._error = problem.model, problem.loss, problem.error
        self._placed: dict[tuple[str, torch.device], Criterion] = {}
        # NumPy arrays, since Ray shares those among a node's workers without copying.
        self.splits = {
            name: _as_arrays(name, data)
            for name in ("train", "validation", "test")
            if (data := getattr(problem, name)) is not None or name == "train"
        }
        digest = hashlib.sha256()
        for arrays in self.splits.values():
            for array in arrays:
                digest.update(array.data)
        self.data_hash = digest.hexdigest()
        if "validation" not in self.splits:
            self._hold_out(validation)

        model = self.model(seed=0, device="cpu")
        inputs, targets = self.split("train", "cpu")
        # A random sample, since data may come sorted by class.
        sample = torch.randperm(len(inputs))[:_HESSIAN_SAMPLES]
        loss = self.loss(model(inputs[sample]), targets[sample])
        if loss.ndim or not loss.requires_grad:
            raise InputError("The loss must be one number, the batch's mean, with a gradient.")
        self.facts = TaskFacts(
            samples=len(inputs),
            features=sum(each.numel() for each in model.parameters() if each.requires_grad),
            smoothness=smoothness or estimate_smoothness(model, loss),
            true_smoothness=None,
            optimum=None,
            convex=False,
            rounding=0.0,
        )

    def model(self, seed: int, device: str) -> torch.nn.Module:
        """A fresh model, with the seed's initial weights."""
        seed_everything(seed)
        built = self._model
        model = copy.deepcopy(built) if isinstance(built, torch.nn.Module) else built()
        return model.to(device).train()

    def loss(self, outputs: torch.Tensor, targets: torch.Tensor) -> torch.Tensor:
        """The problem's loss, on the device that the targets are on."""
        return self._on(targets.device, "loss", self._loss)(outputs, targets)

    def split(self, name: str, device: str) -> Split:
        """The inputs and targets of `train`, `validation` or `test`, on a device."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The given NumPy array is not writable")
            inputs, targets = (torch.from_numpy(array).to(device) for array in self.splits[name])
        return inputs, targets

    @torch.no_grad()
    def score(self, model: torch.nn.Module, split: Split) -> tuple[float, float]:
        """The mean loss and the mean error. The error is NaN where the loss is not finite."""
        model.eval()
        sums = []
        for inputs, targets in zip(*(part.split(_SCORED_AT_ONCE) for part in split), strict=True):
            outputs = model(inputs.clone())  # the model may work in place
            loss = self.loss(outputs, targets)
            if self._error:
                error_of = self._on(targets.device, "error", self._error)
                error = torch.as_tensor(error_of(outputs, targets), device=loss.device)
            elif not targets.is_floating_point() and outputs.ndim == targets.ndim + 1:
                error = (outputs.argmax(1) != targets).double().mean()
            else:
                error = loss
            sums.append(torch.stack([loss.double(), error.double()]) * len(targets))
        model.train()
        mean_loss, mean_error = (torch.stack(sums).sum(0) / len(split[1])).tolist()
        # The arg max of NaN is still a class, so the error alone would hide an overflow.
        return mean_loss, mean_error if math.isfinite(mean_loss) else math.nan

    def _on(self, device: torch.device, name: str, criterion: Criterion) -> Criterion:
        if (name, device) not in self._placed:
            self._placed[name, device] = criterion_on(device, criterion)
        return self._placed[name, device]

    def _hold_out(self, share: float) -> None:
        inputs, targets = self.splits["train"]
        held = round(share * len(inputs))
        if not 0 < held < len(inputs):
            raise InputError(
                f"task.validation = {share} of {len(inputs)} samples leaves one side of the "
                "split empty. Change it, or give more data."
            )
        order = np.random.default_rng(0).permutation(len(inputs))
        for name, rows in (("validation", order[:held]), ("train", order[held:])):
            self.splits[name] = inputs[rows], targets[rows]


def _as_arrays(name: str, data: object) -> tuple[np.ndarray, np.ndarray]:
    if isinstance(data, torch.utils.data.DataLoader):
        data = data.dataset
    if isinstance(data, torch.utils.data.Dataset):
        data = torch.utils.data.default_collate(list(torch.utils.data.DataLoader(data, None)))
    if not isinstance(data, tuple | list) or len(data) != 2:
        raise InputError(f"`{name}` must be a pair (inputs, targets), or a Dataset of such pairs.")
    inputs, targets = (
        np.ascontiguousarray(part.detach().cpu() if torch.is_tensor(part) else part)
        for part in data
    )
    if len(inputs) != len(targets) or not len(inputs):
        raise InputError(
            f"`{name}` has {len(inputs)} inputs and {len(targets)} targets. "
            "It needs one target for each input."
        )
    return inputs, targets
