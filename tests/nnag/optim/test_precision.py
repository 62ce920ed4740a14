"""Parameters of 16 bits, and sparse gradients."""

import copy

import pytest
import torch
from torch import nn

import nnag
from tests.fixtures.own_methods import nnag_copy

OPTIMIZERS = {
    "nnag": lambda p, **more: nnag.NNAG(p, 0.05, **more),
    "nag": lambda p, **more: nnag.NAG(p, 0.001, **more),
    "rule": lambda p, **more: nnag.RuleOptimizer(
        p, nnag_copy, {"c": 0.05, "alpha": 0.8, "beta": 2.0}, **more
    ),
}
halves = pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])


@pytest.fixture(params=OPTIMIZERS)
def build(request):
    torch.manual_seed(0)
    return OPTIMIZERS[request.param]


def feed(optimizer, gradients):
    for gradient in gradients:
        for x in optimizer.param_groups[0]["params"]:
            x.grad = gradient.to(x.dtype)
        optimizer.step()


@halves
def test_a_half_parameter_is_the_float32_one_rounded(build, dtype):
    half = torch.randn(50).to(dtype).requires_grad_()
    start, full = half.detach().clone(), half.detach().float().requires_grad_()
    # Most of these steps are too small to move a number of 16 bits.
    feed(build([half, full], weight_decay=0.01), (0.01 * torch.rand(100, 50)).to(dtype))
    assert not torch.equal(half, start)
    assert torch.equal(half, full.to(dtype))


@halves
def test_a_resume_keeps_the_float32_state(build, dtype):
    x, gradients = torch.randn(50).to(dtype).requires_grad_(), torch.randn(10, 50)
    optimizer = build([x])
    feed(optimizer, gradients)
    twin = copy.deepcopy(x)
    resumed = build([twin])
    resumed.load_state_dict(optimizer.state_dict())
    feed(optimizer, gradients)
    feed(resumed, gradients)
    torch.testing.assert_close(resumed.state[twin], optimizer.state[x], atol=0, rtol=0)
    assert torch.equal(x, twin)


def test_an_old_state_of_16_bits_is_widened(build):
    x = torch.ones(2, dtype=torch.bfloat16, requires_grad=True)
    optimizer = build([x])
    old = {"state": {0: {"step": 3, "pending": 0.5, "v": x.detach().clone()}}}
    optimizer.load_state_dict(optimizer.state_dict() | old)
    feed(optimizer, [torch.full((2,), 2.0**-12)])
    assert optimizer.state[x]["v"].tolist() == [1 - 2.0**-13] * 2


def test_a_change_that_the_user_makes_to_a_half_parameter_stays(build):
    half, full = (torch.ones(2, dtype=each) for each in (torch.bfloat16, torch.float32))
    optimizer = build([half, full])
    feed(optimizer, torch.ones(20, 2))
    half.fill_(5), full.fill_(5)
    feed(optimizer, torch.ones(1, 2))
    torch.testing.assert_close(half, full.bfloat16())


@halves
def test_the_mean_gradient_is_summed_and_kept_in_float32(dtype):
    model = nn.Linear(1, 1, bias=False).to(dtype)
    source, restored = nnag.SVRG(model), nnag.SVRG(model)
    inputs = (1 + torch.rand(300, 1, 1)).to(dtype)
    source.snapshot(lambda batch: model(batch).sum(), inputs)
    restored.load_state_dict(source.state_dict())
    torch.testing.assert_close(restored.state_dict()["mean"], [inputs.float().mean(0)])
    restored.backward(lambda batch: model(batch).sum(), inputs[0])
    assert torch.equal(model.weight.grad, inputs.float().mean(0).to(dtype))


@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
@pytest.mark.parametrize("weight_decay", [0, 0.1])
@pytest.mark.parametrize("with_svrg", [False, True])
@pytest.mark.parametrize("layer", [nn.Embedding, nn.EmbeddingBag])
def test_sparse_gradients_give_the_dense_result(build, layer, with_svrg, weight_decay, dtype):
    batches, weights = torch.tensor([[[0, 3]], [[3, 3]], [[1, 0]]]), torch.randn(5, 2).to(dtype)

    def trained(sparse):
        table = layer.from_pretrained(weights.clone(), freeze=False, sparse=sparse)
        optimizer, source = build(table.parameters(), weight_decay=weight_decay), nnag.SVRG(table)

        def loss_of(batch):
            return table(batch).square().sum()

        source.snapshot(loss_of, batches)
        for batch in batches:
            optimizer.zero_grad()
            source.backward(loss_of, batch) if with_svrg else loss_of(batch).backward()
            optimizer.step()
        return table.weight

    torch.testing.assert_close(trained(sparse=True), trained(sparse=False))
