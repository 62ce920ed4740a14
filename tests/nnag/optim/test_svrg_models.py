"""SVRG on the models and loops that users have."""

import copy
import functools
import gc
import random
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

import nnag
from nnag.optim import loss_scale


@pytest.fixture
def batches():
    torch.manual_seed(0)
    return list(torch.randn(14, 3).split(4))  # the last one is short


def network():
    torch.manual_seed(1)
    return nn.Sequential(nn.Linear(3, 3), nn.Tanh(), nn.Linear(3, 3))


def error(model, batch):
    return (model(batch) - 1).square().mean()


def move(model):
    for parameter in model.parameters():
        parameter.detach().add_(0.2 * parameter.requires_grad)


def plain(model, batch, loss=error):
    model = copy.deepcopy(model).requires_grad_()
    return torch.autograd.grad(loss(model, batch), list(model.parameters()), materialize_grads=True)


def published(model, old, batch, batches, loss=error):
    terms = plain(model, batch, loss), plain(old, batch, loss), plain(old, torch.cat(batches), loss)
    return [here - there + mean for here, there, mean in zip(*terms, strict=True)]


def grads(model):
    return [each.grad for each in model.parameters()]


def started(model, batches, loss=error, **options):
    """An SVRG whose model has left its snapshot, with its loss and the model as it was."""

    def loss_of(batch):
        return loss(model, batch)

    source, old = nnag.SVRG(model, **options), copy.deepcopy(model)
    source.snapshot(loss_of, batches)
    move(model)
    return source, loss_of, old


def tied():
    model = network()
    model[2].weight = model[0].weight
    return model


def lstm_error(model, batch):
    return model(batch[None])[0].square().mean()


def checkpointed(reentrant):
    def loss(model, batch):
        hidden = checkpoint(model[:2], batch.clone().requires_grad_(), use_reentrant=reentrant)
        return error(model[2], hidden)

    return loss


def in_place_error(model, batch):
    return error(model, batch.mul_(2))


@pytest.mark.parametrize(
    ("build", "loss", "simple_loss"),
    [
        (tied, error, error),
        (lambda: nn.LSTM(3, 2), lstm_error, lstm_error),
        (network, checkpointed(reentrant=True), error),
        (tied, checkpointed(reentrant=True), error),
        (network, checkpointed(reentrant=False), error),
        (network, in_place_error, lambda model, batch: error(model, 2 * batch)),
    ],
    ids=["tied", "lstm", "reentrant", "tied-reentrant", "checkpointed", "in-place"],
)
def test_the_gradient_is_the_published_one(batches, build, loss, simple_loss):
    model, untouched = build(), copy.deepcopy(batches)
    source, loss_of, old = started(model, batches, loss)
    assert set(grads(model)) == {None}
    source.backward(loss_of, batches[1])
    expected = published(model, old, untouched[1], untouched, simple_loss)
    torch.testing.assert_close(grads(model), expected)


@pytest.mark.parametrize("loss", [error, checkpointed(reentrant=True)])
def test_a_tensor_outside_the_model_keeps_its_grad(batches, loss):
    outside = torch.ones((), requires_grad=True)
    source, loss_of, _ = started(network(), batches, lambda *given: outside * loss(*given))
    source.backward(loss_of, batches[0])
    assert outside.grad is None


def test_a_layer_unfrozen_between_snapshots_gets_the_plain_gradient(batches):
    model = network()
    model[0].requires_grad_(False)
    source, loss_of, old = started(model, batches)
    model.requires_grad_()
    for batch in batches:
        source.backward(loss_of, batch)
        expected = [*plain(model, batch)[:2], *published(model, old, batch, batches)[2:]]
        torch.testing.assert_close(grads(model), expected)
        move(model)
        saved, source = source.state_dict(), nnag.SVRG(model)
        source.load_state_dict(saved)


@pytest.mark.parametrize("new_snapshot", [False, True])
def test_a_layer_frozen_later_loses_its_gradient(batches, new_snapshot):
    model = network()
    source, loss_of, old = started(model, batches)
    source.backward(loss_of, batches[0])
    model[0].requires_grad_(False)
    if new_snapshot:
        source.snapshot(loss_of, batches)
        old = model
    source.backward(loss_of, batches[1])
    expected = [None, None, *published(model, old, batches[1], batches)[2:]]
    torch.testing.assert_close(grads(model), expected)


def test_a_parameter_gets_no_gradient_only_if_no_batch_reaches_it(batches):
    model = nn.ModuleList(nn.Linear(3, 1, bias=False) for _ in range(3))
    source, loss_of, old = started(model, batches, lambda m, b: error(m[len(b) == 2], b))
    source.backward(loss_of, batches[0])
    [rare] = plain(old[1], batches[-1])
    torch.testing.assert_close(grads(model)[1:], [rare * 2 / 14, None])


@pytest.mark.parametrize("draw", [random.random, np.random.rand, np.random.randn, torch.rand])
@pytest.mark.parametrize("in_snapshot", [True, False])
def test_both_evaluations_see_the_same_draws(batches, draw, in_snapshot):
    model, seen = network(), []

    def loss_of(batch):
        seen.append(float(draw(()) if draw is torch.rand else draw()))
        return error(model, batch)

    source = nnag.SVRG(model)
    source.snapshot(loss_of if in_snapshot else lambda batch: error(model, batch), batches)
    seen.clear()
    for batch in batches:
        source.backward(loss_of, batch)
    assert seen[::2] == seen[1::2]
    assert len(set(seen)) == len(batches)


def test_size_of_weighs_the_batches(batches):
    model = network()
    source = nnag.SVRG(model)
    source.snapshot(lambda b: error(model, b), batches, size_of=lambda b: 0.5 * (len(b) == 2))
    torch.testing.assert_close(source.state_dict()["mean"], list(plain(model, batches[-1])))


SCALINGS = {
    "last": lambda scale, loss, batch: scale(loss),
    "divided": lambda scale, loss, batch: scale(loss) / 2,
    "in-parts": lambda scale, loss, batch: sum(scale([loss / 4, loss / 2])),
    "weighted": lambda scale, loss, batch: scale(loss) * batch.abs().mean(),
}


@pytest.mark.parametrize("scaling", SCALINGS)
@pytest.mark.parametrize("first_scale", [2.0**8, 2.0**127])
@pytest.mark.parametrize("named", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_a_scaler_changes_nothing_but_the_steps_that_it_skips(batches, scaling, first_scale, named):
    def trained(scaler, skips, named):
        model, calls = network(), []
        optimizer = nnag.NNAG(model.parameters(), c=0.01)
        source = nnag.SVRG(model, scaler=scaler if named else None)

        def loss_of(batch):
            calls.append(batch)
            return SCALINGS[scaling](scaler.scale, 4 * error(model, batch), batch)

        source.snapshot(loss_of, batches)  # which overflows at the larger scale
        calls.clear()
        for step, batch in enumerate(batches * 3):
            if step == 6:  # a resume, with a new scaler
                saved = source.state_dict(), scaler.state_dict()
                scaler = torch.amp.GradScaler("cpu", enabled=bool(saved[1]))
                source = nnag.SVRG(model, scaler=scaler if named else None)
                source.load_state_dict(saved[0])
                scaler.load_state_dict(saved[1])
            if step in skips:
                continue
            source.backward(loss_of, batch * torch.inf if step == 8 else batch)
            before = scaler.get_scale()
            scaler.step(optimizer)
            scaler.update()
            if scaler.get_scale() < before:
                skips.add(step)
        return list(model.parameters()), len(calls)

    skips = set()
    scaled, calls = trained(
        torch.amp.GradScaler("cpu", first_scale, growth_interval=3), skips, named
    )
    assert (calls, 8 in skips, len(skips) < 9) == (24, True, True)
    unscaled, _ = trained(torch.amp.GradScaler("cpu", enabled=False), skips, named=True)
    torch.testing.assert_close(scaled, unscaled)


@pytest.mark.parametrize("named", [True, False])
def test_a_snapshot_that_overflows_in_float16_is_taken_at_a_smaller_scale(batches, named):
    model, scaler = network(), torch.amp.GradScaler("cpu", 2.0**24)

    def loss_of(batch):
        with torch.autocast("cpu", torch.float16):
            return scaler.scale(error(model, batch))

    source = nnag.SVRG(model, scaler=scaler if named else None)
    source.snapshot(loss_of, iter(batches))
    expected = list(plain(model, torch.cat(batches)))
    torch.testing.assert_close(source.state_dict()["mean"], expected, atol=2e-3, rtol=0)
    with pytest.raises(FloatingPointError, match="however small"):
        source.snapshot(loss_of, [batches[0] * torch.nan])


@pytest.mark.parametrize("named", [True, False])
def test_a_scaled_step_never_reads_from_the_device(batches, named):
    source, _, _ = started(network(), batches)
    model, scaler = network().to("meta"), torch.amp.GradScaler("cpu")
    scaler.get_scale = None  # it would wait for a GPU
    on_meta = nnag.SVRG(model, scaler=scaler if named else None)
    on_meta.load_state_dict(source.state_dict())
    on_meta.backward(lambda batch: scaler.scale(error(model, batch)), batches[0].to("meta"))
    assert {each.device.type for each in grads(model)} == {"meta"}


def test_a_batchs_own_factor_is_not_taken_for_a_scale(batches):
    scaler = torch.amp.GradScaler("cpu")
    scaler.scale(torch.ones(()))  # it serves some other loss

    def loss(model, batch):
        return (model(batch) - 1).square().sum() * torch.tensor(1 / len(batch))

    model = network()
    source, loss_of, old = started(model, batches, loss)
    source.backward(loss_of, batches[-1])
    torch.testing.assert_close(grads(model), published(model, old, batches[-1], batches, loss))


@pytest.mark.slow
def test_a_scaler_is_found_in_a_frozen_heap(batches):
    scaler = torch.amp.GradScaler("cpu")
    gc.freeze()
    try:
        source, _, old = started(network(), batches, lambda *given: scaler.scale(error(*given)))
        assert gc.get_freeze_count()
    finally:
        gc.unfreeze()
    torch.testing.assert_close(source.state_dict()["mean"], list(plain(old, torch.cat(batches))))


def scaled_under_hooks(scaler, model, batch):
    with torch.autograd.graph.saved_tensors_hooks(torch.clone, torch.clone):
        return scaler.scale(error(model, batch))


def scaled_in_a_checkpoint(scaler, model, batch):
    def scaled(inputs):
        return scaler.scale(error(model, inputs))

    return checkpoint(scaled, batch.clone().requires_grad_(), use_reentrant=True)


HIDDEN_SCALES = {
    "under hooks": lambda *given: scaled_under_hooks(*given) + 0,
    "in a checkpoint": scaled_in_a_checkpoint,
}


def assert_follows_the_scale(source, loss_of, model, old, batches, scaler):
    scaler.update(new_scale=4.0)
    source.backward(loss_of, batches[1])
    expected = [4 * gradient for gradient in published(model, old, batches[1], batches)]
    torch.testing.assert_close(grads(model), expected)


@pytest.mark.parametrize("how", HIDDEN_SCALES)
def test_a_named_scaler_needs_no_search_and_no_view_of_the_graph(batches, how, monkeypatch):
    monkeypatch.delattr(loss_scale, "live_instances")
    model, scaler = network(), torch.amp.GradScaler("cpu")
    loss = functools.partial(HIDDEN_SCALES[how], scaler)
    source, loss_of, old = started(model, batches, loss, scaler=scaler)
    assert_follows_the_scale(source, loss_of, model, old, batches, scaler)


@pytest.mark.slow
@pytest.mark.parametrize("how", HIDDEN_SCALES)
def test_the_search_warns_where_a_scale_may_be_hidden(batches, how):
    loss = functools.partial(HIDDEN_SCALES[how], torch.amp.GradScaler("cpu"))
    with pytest.warns(RuntimeWarning, match=r"cannot see into.*scaler=scaler"):
        started(network(), batches, loss)


@pytest.mark.slow
def test_a_last_scale_that_hooks_hide_is_an_error(batches):
    loss = functools.partial(scaled_under_hooks, torch.amp.GradScaler("cpu"))
    with pytest.raises(RuntimeError, match=r"cannot see the loss's scale.*scaler=scaler"):
        started(network(), batches, loss)


def test_the_search_follows_a_scaler_that_is_replaced_between_snapshots(batches):
    model, scalers = network(), [torch.amp.GradScaler("cpu")]
    source, loss_of, old = started(model, batches, lambda *given: scalers[-1].scale(error(*given)))
    scalers.append(torch.amp.GradScaler("cpu"))
    loss_of(batches[0])
    assert_follows_the_scale(source, loss_of, model, old, batches, scalers[-1])


def test_the_search_refuses_a_torch_whose_products_it_cannot_read(batches, monkeypatch):
    monkeypatch.setattr(loss_scale, "_is_product", lambda node: False)
    loss_scale._check_autograd.cache_clear()
    with pytest.raises(RuntimeError, match="cannot tell whether a loss is scaled"):
        started(network(), batches)


def test_a_named_scaler_must_be_one_and_must_scale_the_loss(batches):
    with pytest.raises(TypeError, match="scaler is a float"):
        nnag.SVRG(network(), scaler=2.0**16)
    with pytest.raises(ValueError, match=r"Let loss_of return scaler\.scale"):
        started(network(), batches, scaler=torch.amp.GradScaler("cpu"))


def test_what_version_0_3_saved_goes_on_as_it_did():
    saved = torch.load(Path(__file__).parents[2] / "fixtures/optimizers-v1.pt")["svrg"]
    model, scaler = nn.Linear(3, 1).double(), torch.amp.GradScaler("cpu")
    model.load_state_dict(saved["model"])
    model.bias.requires_grad_(False)
    source = nnag.SVRG(model)
    source.load_state_dict(saved["state"])
    source.backward(lambda batch: model(batch).square().mean(), saved["batch"])
    torch.testing.assert_close(model.weight.grad, saved["gradient"], atol=0, rtol=1e-14)
    with pytest.raises(RuntimeError, match="did not record the GradScaler's scale"):
        source.backward(lambda batch: scaler.scale(model(batch).mean()), saved["batch"])


def test_bad_input_is_named(batches):
    model = network()
    source, loss_of, other = started(model, batches)
    for message, call in {
        "no batches": lambda: source.snapshot(loss_of, []),
        "size_of returned -1": lambda: source.snapshot(loss_of, batches, size_of=lambda _: -1),
        r"not shape \(4, 3\)": lambda: source.snapshot(model, batches),
        "another model": lambda: source.snapshot(lambda batch: error(other, batch), batches),
        "has 4 parameters": lambda: nnag.SVRG(model[0]).load_state_dict(source.state_dict()),
        "has shape": lambda: nnag.SVRG(nn.LSTM(3, 2)).load_state_dict(source.state_dict()),
        "is frozen": lambda: nnag.SVRG(nn.Tanh()).snapshot(loss_of, batches),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()
