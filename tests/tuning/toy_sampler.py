"""A whole sampler in one file: it halves its step towards the best setting so far."""

import random

from tuning.core.trials import Proposal
from tuning.search.sampling import SettingSampler
from tuning.sweepfile.samplers import SAMPLERS, Sampler


class Halving(SettingSampler):
    def __init__(self, setup):
        self._space, self._observations = setup.space, setup.observations
        self._random = random.Random(setup.seed + len(setup.observations))

    def tell(self, observation):
        self._observations.append(observation)

    def ask(self, running):
        setting = self._space.at([self._random.random() for _ in self._space.searched])
        if complete := [each for each in self._observations if each.is_complete]:
            best = min(complete, key=lambda each: each.outcome.rank_key).setting
            halfway = {name: (setting[name] + best[name]) / 2 for name in self._space.searched}
            setting = self._space.setting(halfway)
        return Proposal(setting, "halving")


def register(monkeypatch):
    monkeypatch.setitem(SAMPLERS, "halving", Sampler("halving", f"{__name__}:Halving", adapts=True))
