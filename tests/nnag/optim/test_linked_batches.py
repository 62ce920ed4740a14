"""A batch may hold a graph of linked dataclasses."""

import itertools
from collections import UserDict
from dataclasses import dataclass, field

import torch

from nnag.optim.batches import copy_to, samples_in, tensors_in
from nnag.optim.nested import leaves


@dataclass(eq=False)
class Node:
    value: torch.Tensor
    neighbours: list = field(default_factory=list)


def test_each_node_is_visited_once():
    nodes = [Node(torch.zeros(1)) for _ in range(20)]
    for one, other in itertools.permutations(nodes, 2):
        one.neighbours.append(other)
    batch = torch.zeros(7), nodes
    assert (samples_in(batch), len(tensors_in(batch))) == (7, 21)
    _, copies = copy_to("cpu", batch)
    assert not any(copy.value is node.value for copy, node in zip(copies, nodes, strict=True))


class NodeOnDemand(UserDict):
    def __getitem__(self, key):
        return Node(self.data[key])


def test_a_node_that_is_made_on_demand_is_not_taken_for_an_earlier_one():
    batch = [NodeOnDemand(x=torch.tensor(number)) for number in range(1000)]
    assert [tensor.item() for tensor in leaves(batch)] == list(range(1000))


def test_a_long_chain_of_nodes_is_walked():
    @dataclass(eq=False)
    class Link:
        value: torch.Tensor
        earlier: object

    chain = None
    for _ in range(600):
        chain = Link(torch.zeros(1), chain)
    assert len(tensors_in(chain)) == 600
