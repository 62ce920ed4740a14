"""Problems as people write them, one for each kind. Each has a validation set of its own."""

import functools
import random
import warnings

import numpy as np
import torch
from torch import nn
from torch.nn.functional import cross_entropy, mse_loss
from torch.nn.utils.rnn import pack_padded_sequence, pad_sequence
from torch.utils import data
from torch.utils.checkpoint import checkpoint
from torch.utils.data import DataLoader, TensorDataset

from nnag import Problem

KINDS = {}


def kind(build):
    KINDS[build.__name__] = build
    return build


def points(count):
    inputs = torch.randn(count, 4)
    return inputs, (inputs[:, 0] > inputs[:, 1]).long()


def mlp():
    return nn.Sequential(nn.Linear(4, 8), nn.ReLU(), nn.Dropout(0.2), nn.Linear(8, 2))


def on_points(model=mlp, loss=cross_entropy, train=None, **more):
    return Problem(model, loss, points(40) if train is None else train, points(10), **more)


def sentences(count):
    lengths = torch.randint(2, 7, (count,)).tolist()
    return [(words := torch.randint(1, 9, (length,)), words % 3) for length in lengths]


@kind
def regression():
    inputs = torch.randn(50, 3)
    targets = inputs.sum(1, keepdim=True).sin()
    model = lambda: nn.Sequential(nn.Linear(3, 8), nn.Tanh(), nn.Linear(8, 1))  # noqa: E731
    return Problem(model, mse_loss, (inputs[:40], targets[:40]), (inputs[40:], targets[40:]))


@kind
def convolutions_with_batch_norm():
    def model():
        layers = nn.Conv2d(1, 3, 3), nn.BatchNorm2d(3), nn.Hardsigmoid(), nn.Flatten()
        return nn.Sequential(*layers, nn.Linear(12, 3))

    train, validation = ((torch.randn(n, 1, 4, 4), torch.randint(3, (n,))) for n in (33, 9))
    return Problem(model, nn.CrossEntropyLoss(torch.tensor([1.0, 2, 3])), train, validation)


class Tagger(nn.Module):
    def __init__(self):
        super().__init__()
        self.words = nn.Embedding(9, 8, padding_idx=0)
        self.layer = nn.TransformerEncoderLayer(8, 2, 16, dropout=0.0, batch_first=True)
        self.head = nn.Linear(8, 3)

    def forward(self, words, padding):
        return self.head(self.layer(self.words(words), src_key_padding_mask=padding))


def padded(samples):
    words = pad_sequence([each for each, _ in samples], batch_first=True)
    tags = pad_sequence([each for _, each in samples], batch_first=True, padding_value=-100)
    return {"padding": words == 0, "words": words}, tags


@kind
def transformer_on_padded_batches():
    return Problem(
        Tagger,
        lambda outputs, tags: cross_entropy(outputs.flatten(0, 1), tags.flatten()),
        DataLoader(sentences(37), 8, shuffle=True, collate_fn=padded),
        DataLoader(sentences(11), 4, collate_fn=padded),
    )


class Reader(nn.Module):
    def __init__(self):
        super().__init__()
        self.words, self.lstm, self.head = nn.Embedding(9, 4), nn.LSTM(4, 6), nn.Linear(6, 3)

    def forward(self, words, lengths):
        packed = pack_padded_sequence(self.words(words), lengths, enforce_sorted=False)
        _, (last, cell) = self.lstm(packed)
        return self.head(last[0]), cell


def time_first(samples):
    words = [each for each, _ in samples]
    last_tags = torch.stack([tags[-1] for _, tags in samples])
    return (pad_sequence(words), torch.tensor(list(map(len, words)))), last_tags


@kind
def lstm_with_time_first_and_two_outputs():
    train, validation = (DataLoader(sentences(n), 8, True, collate_fn=time_first) for n in (30, 11))
    return Problem(Reader, lambda outputs, tags: cross_entropy(outputs[0], tags), train, validation)


@kind
def fine_tuned_backbone():
    backbone = nn.Sequential(nn.Linear(4, 8), nn.BatchNorm1d(8), nn.Dropout(0.5), nn.Linear(8, 8))
    backbone[0].requires_grad_(False)
    backbone[1].eval(), backbone[2].eval()
    return on_points(lambda: nn.Sequential(backbone, nn.Dropout(0.1), nn.Linear(8, 2)))


@kind
def linear_probe():
    model = mlp().eval()
    model[-1].train()
    return on_points(model)


@kind
def long_sequences_alone_in_their_batches():
    def model():
        return nn.Sequential(
            nn.Unflatten(1, (1, 4)), nn.BatchNorm1d(1), nn.Flatten(), nn.Linear(4, 2)
        )

    return on_points(
        model, train=DataLoader(TensorDataset(*points(6)), batch_sampler=[[0, 1, 2], [3], [4], [5]])
    )


def sampler_that_the_loss_steers():
    sampler = data.WeightedRandomSampler(torch.ones(40), 40)

    def loss(outputs, targets):
        sampler.weights = torch.arange(40.0).double()
        return cross_entropy(outputs, targets)

    return on_points(loss=loss, train=DataLoader(TensorDataset(*points(40)), 16, sampler=sampler))


class Dropping(nn.Linear):
    def forward(self, inputs):
        return nn.functional.dropout(super().forward(inputs), 0.5, self.training)


@kind
def feature_extractor():
    from torchvision.models.feature_extraction import create_feature_extractor

    extractor = create_feature_extractor(nn.Sequential(Dropping(4, 2), nn.Tanh()), {"1": "out"})
    return on_points(extractor, lambda outputs, targets: cross_entropy(outputs["out"], targets))


@kind
def torch_in_its_odd_corners():
    class Corners(nn.Module):
        def __init__(self):
            super().__init__()
            self.lstm = nn.utils.parametrizations.orthogonal(nn.LSTM(4, 2), "weight_hh_l0")
            self.register_buffer("first_mean", None)

        @functools.cached_property
        def scale(self):
            return 3 if torch.backends.mkldnn.is_available() else 2

        def forward(self, inputs):
            if self.first_mean is None:
                self.first_mean = inputs.mean(0)
            outputs, _ = self.lstm((inputs - self.first_mean)[None])
            return torch.ops.aten.mul(outputs[0], self.scale)

    return on_points(Corners())


@kind
def loss_with_running_counts():
    class Balanced(nn.Module):
        def __init__(self):
            super().__init__()
            self.register_buffer("counts", torch.ones(2))

        def forward(self, outputs, targets):
            self.counts += targets.bincount(minlength=2)
            return cross_entropy(outputs + self.counts.log(), targets)

    return on_points(loss=Balanced())


class LearnedTemperature(nn.Module):
    def __init__(self):
        super().__init__()
        self.log_scale = nn.Parameter(torch.zeros(()))

    def forward(self, outputs, targets):
        return cross_entropy(outputs * self.log_scale.exp(), targets)


@kind
def loss_with_weights():
    return on_points(loss=LearnedTemperature())


@kind
def penalty_on_the_given_module():
    model = mlp()
    return on_points(model, lambda *pair: cross_entropy(*pair) + model[0].weight.abs().sum() / 10)


def double_gradient(weight):
    weight.grad *= 2


@kind
def hook_on_a_gradient():
    model = mlp()
    model[0].weight.register_hook(lambda gradient: gradient.triu())
    model[3].weight.register_post_accumulate_grad_hook(double_gradient)
    return on_points(model)


class Autoencoder(nn.Module):
    def __init__(self):
        super().__init__()
        self.encode, self.decode = nn.Linear(4, 4), nn.Linear(2, 4)

    def forward(self, features, labels):
        mean, log_variance = self.encode(features).chunk(2, 1)
        restored = self.decode(mean + torch.randn_like(mean) * (log_variance / 2).exp())
        divergence = (mean.square() + log_variance.exp() - log_variance - 1).mean()
        return {"loss": mse_loss(restored, features) + divergence, "restored": restored}


@kind
def model_that_gives_its_own_loss():
    train, validation = (
        [{"features": torch.randn(4), "labels": 0} for _ in range(count)] for count in (40, 10)
    )
    return Problem(
        Autoencoder, None, train, validation, batch_loss=lambda model, b: model(**b)["loss"]
    )


@kind
def sparse_bag_of_words():
    train, validation = ((torch.randint(9, (n, 5)), torch.randint(2, (n,))) for n in (40, 10))
    return Problem(lambda: nn.EmbeddingBag(9, 2, sparse=True), cross_entropy, train, validation)


class Tied(nn.Module):
    def __init__(self):
        super().__init__()
        self.words, self.head = nn.Embedding(9, 4), nn.Linear(4, 9, bias=False)
        self.head.weight = self.words.weight
        self.middle = nn.utils.parametrizations.spectral_norm(nn.Linear(4, 4))

    def forward(self, words):
        return self.head(checkpoint(self.middle.eval(), self.words(words), use_reentrant=True))


@kind
def tied_parametrized_and_recomputed():
    class Quiet(Tied):
        def forward(self, words):
            with warnings.catch_warnings(action="ignore"):  # of recomputing without gradients
                return super().forward(words)

    train, validation = ((torch.randint(9, (n,)), torch.randint(9, (n,))) for n in (40, 10))
    return Problem(Quiet(), cross_entropy, train, validation)


class Annealed(nn.Linear):
    def __init__(self):
        super().__init__(4, 2)
        self.steps, self.noise = 0, np.random.RandomState(5)
        self.register_buffer("average", torch.zeros(4), persistent=False)

    def forward(self, inputs):
        if self.training:
            self.steps += 1
            self.average.lerp_(inputs.mean(0), 0.1)
            inputs = inputs + self.noise.normal() / self.steps
        return super().forward(inputs - self.average.clone())


@kind
def state_outside_the_state_dict():
    return on_points(Annealed)


class Jittered(data.Dataset):
    """It draws from each of the global generators, and from one of its own if it has one."""

    def __init__(self, count, own=None):
        (self.inputs, self.targets), self.own = points(count), own

    def __len__(self):
        return len(self.targets)

    def __getitem__(self, row):
        noise = random.random() + np.random.rand() + torch.rand(4)
        noise += self.own.random() if self.own else 0
        return self.inputs[row] + noise / 10, self.targets[row]


@kind
def augmenting_loader():
    return on_points(train=DataLoader(Jittered(40, np.random.default_rng(1)), 16, shuffle=True))


@kind
def loader_with_a_worker():
    return on_points(train=DataLoader(Jittered(40), 16, shuffle=True, num_workers=1))


@kind
def weighted_sampler_with_its_own_generator():
    generator = torch.Generator().manual_seed(3)
    sampler = data.WeightedRandomSampler(torch.arange(40.0), 50, generator=generator)
    return on_points(
        train=DataLoader(TensorDataset(*points(40)), 16, None, sampler, drop_last=True)
    )


@kind
def distributed_sampler():
    rows = TensorDataset(*points(80))
    return on_points(train=DataLoader(rows, 16, sampler=data.DistributedSampler(rows, 2, 1)))


class UnevenBatches:
    def __iter__(self):
        rows = torch.randperm(40)
        return (each.tolist() for each in rows.split(random.choice([5, 9, 14])))


@kind
def passes_of_different_lengths():
    return on_points(train=DataLoader(TensorDataset(*points(40)), batch_sampler=UnevenBatches()))


class Stream(data.IterableDataset):
    def __iter__(self):
        return zip(*points(40), strict=True)


@kind
def stream_without_a_length():
    return on_points(train=DataLoader(Stream(), 16))


# Those that `make check` compares with the plain loop: one for each way of feeding or of state.
QUICK_KINDS = [
    "regression",
    "convolutions_with_batch_norm",
    "fine_tuned_backbone",
    "loss_with_weights",
    "model_that_gives_its_own_loss",
    "state_outside_the_state_dict",
    "augmenting_loader",
    "weighted_sampler_with_its_own_generator",
    "passes_of_different_lengths",
    "stream_without_a_length",
]
