"""The loop that a user would write: the literal twin of a trial on a network."""

import contextlib
import random

import numpy as np
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset, default_collate

import nnag


def seed_all(seed):
    random.seed(seed)
    np.random.seed(seed)
    torch.manual_seed(seed)


def batches_of(data, size, shuffle):
    if isinstance(data, DataLoader):
        return data
    samples = TensorDataset(*data) if isinstance(data, tuple) else data
    order = torch.randperm(len(samples)) if shuffle else torch.arange(len(samples))
    return [default_collate([samples[i] for i in rows.tolist()]) for rows in order.split(size)]


def size_of(batch):
    return len(batch["labels"] if isinstance(batch, dict) else batch[-1])


def labels_in(batch):
    """What its loss is a mean over."""
    has_classes = not isinstance(batch, dict) and not batch[-1].is_floating_point()
    return int((batch[-1] >= 0).sum()) if has_classes else size_of(batch)


def plain_loop(problem, make_optimizer, seed, epochs, batch=16, svrg=False, autocast=False):
    """The final model, and each epoch's training loss and validation loss."""
    seed_all(seed)
    model = problem.model if isinstance(problem.model, nn.Module) else problem.model()
    trained = nn.ModuleList(each for each in (model, problem.loss) if isinstance(each, nn.Module))
    frozen = [layer for layer in trained.modules() if not layer.training]

    def loss_of(batch):
        with torch.autocast("cpu", torch.bfloat16) if autocast else contextlib.nullcontext():
            if problem.batch_loss:
                return problem.batch_loss(model, batch)
            inputs, targets = batch
            if isinstance(inputs, dict):
                return problem.loss(model(**inputs), targets)
            if isinstance(inputs, tuple | list):
                return problem.loss(model(*inputs), targets)
            return problem.loss(model(inputs), targets)

    optimizer = make_optimizer([each for each in trained.parameters() if each.requires_grad])
    corrector, curve = nnag.SVRG(trained), []
    for epoch in range(epochs):
        seed_all(seed * 1_000_003 + epoch + 1)
        if hasattr(getattr(problem.train, "sampler", None), "set_epoch"):
            problem.train.sampler.set_epoch(epoch)
        trained.train()
        for layer in frozen:
            layer.eval()
        batches, losses = batches_of(problem.train, batch, shuffle=True), []
        if svrg:
            corrector.snapshot(loss_of, batches, size_of=size_of)
        for each in batches:
            if svrg:
                loss = corrector.backward(loss_of, each)
            else:
                optimizer.zero_grad()
                loss = loss_of(each)
                loss.backward()
            optimizer.step()
            losses.append(loss.item())
        trained.eval()
        with torch.no_grad():
            scored = batches_of(problem.validation, 250, shuffle=False)
            values, sizes = zip(*((loss_of(b).item(), labels_in(b)) for b in scored), strict=True)
        curve.append((np.mean(losses), np.average(values, weights=sizes)))
    return model, curve
