import collections
import dataclasses

import pytest
import torch

from nnag.networks.comparing import same_numbers
from nnag.networks.feeding.examining import sample_digest
from nnag.optim.batches import copy_to, samples_in, size_in_bytes, tensors_in
from nnag.optim.nested import leaves, map_tensors, with_leaves


@dataclasses.dataclass(frozen=True, slots=True)
class Frozen:
    first: object
    second: object


@dataclasses.dataclass
class Completed:
    first: object
    given: dataclasses.InitVar[object]

    def __post_init__(self, given):
        self.second = given


CONTAINERS = {
    "tuple": lambda *parts: parts,
    "list": lambda *parts: list(parts),
    "named tuple": collections.namedtuple("Named", ["first", "second"]),
    "mapping": lambda first, second: collections.UserDict(first=first, second=second),
    "frozen dataclass": Frozen,
    "dataclass with another attribute": Completed,
}


@pytest.mark.parametrize("kind", CONTAINERS)
def test_every_walk_finds_the_same_tensors_in_each_container(kind):
    make, ones, zeros = CONTAINERS[kind], torch.ones(3), torch.zeros(3)
    batch = make(ones, make("name", zeros))
    assert list(map(id, tensors_in(batch))) == [id(ones), id(zeros)]
    assert (samples_in(batch), size_in_bytes(batch)) == (3, 2 * 12 + 8)
    moved = copy_to("meta", batch)
    assert type(moved) is type(batch)
    assert [tensor.is_meta for tensor in tensors_in(moved)] == [True, True]
    assert leaves(with_leaves(batch, "abc")) == ["a", "b", "c"]
    assert same_numbers(batch, map_tensors(torch.clone, batch))
    assert not same_numbers(batch, map_tensors(torch.ones_like, batch))
    assert leaves(batch)[2] is zeros  # no walk has changed the original


def test_a_part_may_refer_back_to_its_container():
    root = Completed(torch.ones(2), [])
    root.second.append(Completed(torch.ones(2), root))
    assert [tensor.is_meta for tensor in tensors_in(copy_to("meta", root))[:2]] == [True, True]


def test_a_model_is_a_leaf_even_if_it_is_a_dataclass():
    @dataclasses.dataclass(eq=False)
    class Model(torch.nn.Module):
        scale: torch.Tensor

    model = Model(torch.ones(()))
    assert map_tensors(torch.clone, [model])[0] is model


def test_a_batch_that_moves_itself_is_left_to_do_so():
    class Moving(Completed):
        def to(self, device):
            return device

    assert copy_to("meta", [Moving(torch.ones(2), None)]) == ["meta"]


def test_the_hash_of_data_stays_as_stored_sweeps_have_it():
    assert sample_digest([1, Frozen(torch.ones(2), 3)]) == sample_digest([1])
