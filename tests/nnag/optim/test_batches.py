import doctest
from collections import UserDict
from dataclasses import make_dataclass
from types import MappingProxyType

import numpy as np
import pytest
import torch
from torch.nn.utils.rnn import pack_sequence

from nnag.optim import batches

Pair = make_dataclass("Pair", ["name", "inputs"])


@pytest.mark.parametrize(
    ("batch", "samples"),
    [
        (torch.zeros(5, 2), 5),
        (torch.zeros(0, 2), 0),
        ((torch.tensor(1.0), [], None, [np.zeros((5, 2))], torch.zeros(3)), 5),
        (UserDict(ids=torch.zeros(5, 7)), 5),
        (MappingProxyType({"ids": torch.zeros(5, 7)}), 5),
        (Pair("text", {"x": torch.zeros(5)}), 5),
        ((pack_sequence([torch.zeros(4), torch.zeros(3)]), torch.zeros(9)), 2),
        ({"text": ["a", "b", "c"]}, 3),
        ("text", 1),
        ({}, 1),
        (7, 1),
    ],
)
def test_the_samples_in_a_batch(batch, samples):
    assert batches.samples_in(batch) == samples


def test_the_examples_in_the_docstrings():
    assert tuple(doctest.testmod(batches)) == (0, 2)
