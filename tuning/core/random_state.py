"""The former home of `random_state_kept`."""

from nnag.optim.seeding import random_state_kept

__all__ = ["random_state_kept"]
