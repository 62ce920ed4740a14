"""Whether a Gaussian process proposes quickly enough for the workers that wait for it."""

import logging
import math
import time
from collections import deque

from tuning.search.fitting import FitRequest, Params, loaded
from tuning.search.sampling import Observation, SearchSetup

log = logging.getLogger("nnag")
# With so many trials open, the model proposes no better than TPE, which is 30 times as quick.
MANY_RUNNING = 16
# With so many trials TPE ends about as well, and fits would add half to quick trials' time.
MANY_TRIALS, _QUICK_SECONDS = 128, 2
_SECONDS_TO_LOAD = 5
_LONGEST_WAIT = 0.05  # of a trial's time, for a free worker


class PacedModel:
    """One search's Gaussian process, with the time that its fits and its trials take."""

    def __init__(self, setup: SearchSetup, *, is_long: bool) -> None:
        """`is_long` says that the search has trials to spare, so that their speed comes first."""
        self._label = setup.space.label
        self._fit = setup.fit
        self._is_long = is_long
        self.sampler: bytes | None = None
        # Nothing is fitted while TPE fills in, so one fit that was held up must not decide.
        self._fit_seconds = deque([0.0], maxlen=2)
        self._trial_seconds = math.inf  # of the last complete one
        self._has_stood_aside = False
        for observation in setup.observations:
            self.time_trial(observation)

    def propose(self, request: FitRequest) -> Params:
        """Fit it, and keep it for the next fit to start from."""
        began, was_loaded = time.monotonic(), self._is_loaded
        params, self.sampler = self._fit(request)
        self._fit_seconds.append(time.monotonic() - began if was_loaded else 0.0)
        return params

    def time_trial(self, observation: Observation) -> None:
        """Note how long a trial has taken, unless it failed, diverged or was pruned on the way."""
        outcome = observation.outcome
        if observation.is_complete and outcome.started and outcome.ended:
            self._trial_seconds = outcome.ended - outcome.started

    def would_hold_workers_up(self, running: int, awaited: float) -> bool:
        """`awaited` is the number of settings that free workers are waiting for."""
        if self._is_long and self._trial_seconds < _QUICK_SECONDS:
            return True
        # Even if none waits yet, one of so many workers will come free during the fit.
        wait = max(awaited, 1) * min(self._fit_seconds)
        wait += 0 if self._is_loaded else _SECONDS_TO_LOAD
        return running + awaited >= MANY_RUNNING and wait > _LONGEST_WAIT * self._trial_seconds

    def stand_aside(self) -> None:
        """Tell the user, the first time that TPE fills in."""
        if not self._has_stood_aside:
            log.info(
                f"{self._label}: trials are so quick that the Gaussian process would hold them up. "
                "TPE fills in while that is so."
            )
        self._has_stood_aside = True

    @property
    def _is_loaded(self) -> bool:
        return loaded.is_set() or self.sampler is not None
