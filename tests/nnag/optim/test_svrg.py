import copy

import pytest
import torch
from torch import nn

import nnag


@pytest.fixture
def batches():
    torch.manual_seed(0)
    inputs, targets = torch.randn(30, 3).double(), torch.randn(30, 1).double()
    return list(zip(inputs.split(8), targets.split(8), strict=True))  # the last one is short


def loss_for(model):
    return lambda batch: nn.functional.mse_loss(model(batch[0]), batch[1])


def gradient(model, batch):
    return torch.autograd.grad(loss_for(model)(batch), list(model.parameters()))


def test_the_gradient_is_the_published_one(batches):
    model = nn.Sequential(nn.Linear(3, 4), nn.Tanh(), nn.Linear(4, 1)).double()
    source, old = nnag.SVRG(model), copy.deepcopy(model)
    source.snapshot(loss_for(model), batches)
    with torch.no_grad():
        model[0].weight += 0.3
    restored = nnag.SVRG(model)
    restored.load_state_dict(source.state_dict())
    loss = restored.backward(loss_for(model), batches[1])
    everything = [torch.cat(part) for part in zip(*batches, strict=True)]
    terms = gradient(model, batches[1]), gradient(old, batches[1]), gradient(old, everything)
    for parameter, here, there, mean in zip(model.parameters(), *terms, strict=True):
        torch.testing.assert_close(parameter.grad, here - there + mean)
    assert loss == loss_for(model)(batches[1])


def test_dropout_cancels_and_batch_norm_counts_each_batch_once(batches):
    model = nn.Sequential(
        nn.Linear(3, 8), nn.BatchNorm1d(8), nn.Dropout(), nn.Linear(8, 1)
    ).double()
    source, plain = nnag.SVRG(model), copy.deepcopy(model)
    source.snapshot(loss_for(model), batches)
    for batch in batches:
        source.backward(loss_for(model), batch)
        plain(batch[0])
        for parameter, mean in zip(model.parameters(), source.state_dict()["mean"], strict=True):
            torch.testing.assert_close(parameter.grad, mean)
    torch.testing.assert_close(dict(model.named_buffers()), dict(plain.named_buffers()))


@pytest.mark.slow
@pytest.mark.parametrize(
    "optimizer_for",
    [
        lambda p: torch.optim.SGD(p, lr=0.1),
        lambda p: nnag.NNAG(p, c=0.3, beta=3),
        lambda p: nnag.ModifiedNNAG(p, c=0.5),
        lambda p: nnag.NAG(p, lr=0.05),
    ],
)
def test_it_takes_any_optimizer_to_the_exact_minimiser(batches, optimizer_for):
    model = nn.Linear(3, 1, bias=False).double()
    source, optimizer = nnag.SVRG(model), optimizer_for(model.parameters())
    for _ in range(150):
        source.snapshot(loss_for(model), batches)
        getattr(optimizer, "restart", lambda: None)()
        for batch in batches:
            source.backward(loss_for(model), batch)
            optimizer.step()
    best = torch.linalg.lstsq(*(torch.cat(part) for part in zip(*batches, strict=True))).solution
    torch.testing.assert_close(model.weight.T, best, atol=1e-8, rtol=0)


def test_it_asks_for_a_snapshot_first(batches):
    model = nn.Linear(3, 1).double()
    with pytest.raises(RuntimeError, match="snapshot"):
        nnag.SVRG(model).backward(loss_for(model), batches[0])


@pytest.mark.parametrize("weigh", [torch.clone, torch.tensor(0.5).mul, lambda loss: loss * 0.5])
def test_a_named_scaler_that_has_scaled_only_other_losses_is_refused(weigh):
    model, scaler = torch.nn.Linear(2, 1), torch.amp.GradScaler("cpu")
    scaler.scale(torch.ones(()))
    svrg = nnag.SVRG(model, scaler=scaler)
    with pytest.raises(ValueError, match="has not scaled the loss"):
        svrg.snapshot(lambda batch: weigh(model(batch).mean()), [torch.ones(3, 2)])


@pytest.mark.parametrize(
    "scaled",
    [
        lambda scaler, loss: loss * scaler.get_scale(),
        lambda scaler, loss: scaler.scale(torch.ones(())) * loss,
    ],
)
def test_a_named_scalers_scale_may_be_applied_by_hand(scaled):
    model, scaler = torch.nn.Linear(2, 1), torch.amp.GradScaler("cpu")
    scaler.scale(torch.ones(()))
    svrg, batch = nnag.SVRG(model, scaler=scaler), torch.ones(4, 2)
    svrg.snapshot(lambda batch: scaled(scaler, model(batch).mean()), [batch])
    svrg.backward(lambda batch: scaled(scaler, model(batch).mean()), batch)
    assert model.bias.grad.item() == scaler.get_scale()


def test_a_step_refuses_a_weighted_loss_that_only_the_snapshot_had_scaled():
    model, scaler = torch.nn.Linear(2, 1), torch.amp.GradScaler("cpu")
    svrg, batch = nnag.SVRG(model, scaler=scaler), torch.ones(4, 2)
    svrg.snapshot(lambda batch: scaler.scale(model(batch).mean() * 0.5), [batch])
    with pytest.raises(ValueError, match="has not scaled the loss"):
        svrg.backward(lambda batch: model(batch).mean() * 0.5, batch)
