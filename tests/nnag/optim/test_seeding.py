import random
import subprocess
import sys

import numpy as np
import pytest
import torch

from nnag.optim.seeding import GeneratorStates, random_state_kept, seed_everything, seeded_apart

DRAWS = {"python": random.random, "numpy": np.random.randn, "torch": lambda: torch.rand(()).item()}


@pytest.mark.parametrize("library", DRAWS)
def test_a_draw_is_noticed_and_undone(library):
    with GeneratorStates() as before:
        drawn = DRAWS[library]()
        assert not before.same_as(GeneratorStates())
    assert before.same_as(GeneratorStates())
    assert DRAWS[library]() == drawn


@pytest.mark.parametrize("context", [random_state_kept, lambda: seeded_apart(1)])
def test_a_callers_generators_go_on_as_they_were(context):
    seed_everything(5)
    before = GeneratorStates()
    with context():
        seed_everything(2)
    assert before.same_as(GeneratorStates())
    assert torch.initial_seed() == 5


@pytest.mark.slow
def test_keeping_them_does_not_load_torch():
    code = (
        "import sys; from nnag.optim.seeding import random_state_kept\n"
        "with random_state_kept(): pass\n"
        "print('torch' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"
