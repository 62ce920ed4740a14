"""A batch may hold a graph of linked dataclasses."""

import itertools
from dataclasses import dataclass, field

import torch

from nnag.optim.batches import copy_to, samples_in, tensors_in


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
