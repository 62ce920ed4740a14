"""The fake GPU's random generator, and the dropout state that cuDNN keeps beside it."""

import contextlib

import torch


class Generator:
    def __init__(self):
        self._inner = torch.Generator()
        self._recurrent = None

    def get_state(self, device=None):
        return self._inner.get_state()

    def set_state(self, state, device=None):
        self._inner.set_state(state)
        self._recurrent = None

    def manual_seed(self, seed):
        self._inner.manual_seed(seed)
        self._recurrent = None

    @contextlib.contextmanager
    def in_place_of_the_hosts(self):
        hosts = torch.get_rng_state()
        torch.set_rng_state(self._inner.get_state())
        try:
            yield
        finally:
            self._inner.set_state(torch.get_rng_state())
            torch.set_rng_state(hosts)

    def recurrent_dropout(self, values):
        """Drop values as between the layers of cuDNN's LSTM, after `get_dropout_state` in torch.

        Its masks come from a state of their own. That is seeded from the generator, with a wait,
        only at its first use after the generator has been seeded or set.
        """
        if self._recurrent is None:
            seed = torch.empty((), dtype=torch.long, device="cuda").random_().item()
            self._recurrent = torch.Generator().manual_seed(seed)
        mask = torch.rand(values.shape, generator=self._recurrent) < 0.5
        return values * mask.pin_memory().to("cuda", non_blocking=True)


generator = Generator()
