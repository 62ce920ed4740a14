"""Share one trial's seeds among spare workers, so that a wide cluster need not widen its search."""

import itertools
import math
from dataclasses import replace

from tuning.core.trials import Outcome, TrialState
from tuning.runners.runner import Pack, Runner, Update

# A shorter part would not pay for its start. A longer one should not go without checkpoints.
_SHORTEST_SECONDS, _LONGEST_SECONDS = 5, 900


def parts_for(seeds: int, workers: int, timed: Outcome | None) -> int:
    """How many workers a trial should get. `timed` is of one that had a single worker."""
    if not (workers > 1 and timed and timed.started and timed.ended and timed.seeds):
        return 1
    seconds = (timed.ended - timed.started) / timed.seeds
    together = max(math.ceil(seeds / workers), math.ceil(_SHORTEST_SECONDS / max(seconds, 1e-9)))
    return math.ceil(seeds / together) if together * seconds <= _LONGEST_SECONDS else 1


class SeedParts:
    """The parts of a pack of one trial, and the latest news of each."""

    def __init__(self, pack: Pack, runner: Runner) -> None:
        self._trial = pack.trials[0]
        self._runner = runner
        cuts = [len(pack.seeds) * part // pack.parts for part in range(pack.parts + 1)]
        self.packs = [
            replace(pack, seeds=pack.seeds[start:end], resumable=False, parts=1, measure_with=None)
            for start, end in itertools.pairwise(cuts)
        ]
        self._latest: dict[int, Update] = {}

    def take(self, part: int, update: Update) -> Update | None:
        """The whole trial's news, once every part has some. A failure of one is that of all."""
        if update.state is TrialState.FAILED:
            return update
        self._latest[part] = update
        if len(self._latest) < len(self.packs):
            return None
        updates = [self._latest[each] for each in range(len(self.packs))]
        whole = self._runner.join(self._trial, updates)
        whole.outcome.device = update.outcome.device
        whole.outcome.started = min(each.outcome.started or math.inf for each in updates)
        whole.outcome.ended = max(each.outcome.ended or 0 for each in updates)
        return whole
