"""The driver's loop: keep the workers busy, store what comes back, and know when to stop."""

import logging
import sys
import time
from collections import Counter
from collections.abc import Callable

from nnag.errors import counted
from tuning.plan import Plan
from tuning.running.control import Control
from tuning.running.ledger import Ledger
from tuning.running.pool import Event, Flight, Pool
from tuning.running.scheduler import Scheduler
from tuning.search.pruning import Pruner
from tuning.trials import Outcome, Stage, State, Trial
from tuning.workloads.base import Update

log = logging.getLogger("nnag")
ATTEMPTS = 3  # for a trial that loses its worker while running alone
_FAILURES_FOR_A_VERDICT = 5


class Driver:
    def __init__(
        self, plan: Plan, ledger: Ledger, scheduler: Scheduler, pool: Pool, control: Control
    ) -> None:
        self._plan, self._ledger, self._scheduler = plan, ledger, scheduler
        self._pool, self._control = pool, control
        self._pruners = {
            arm.label: Pruner(plan, arm, ledger.searched(arm.label))
            for arm in plan.arms
            if plan.spec.search.pruner != "none"
        }
        self._crashes: Counter[tuple[int, Stage]] = Counter()
        self._started, self._last_error = time.monotonic(), ""
        self._reason: tuple[str, str] | None = None  # the state to end in, and why
        self._out_of_time = False

    def run(self, on_change: Callable[[], None]) -> tuple[str, str]:
        """Returns the sweep's state and a message."""
        # Each time this thread waits for the store or Ray, the publisher keeps the interpreter
        # for a whole interval. The default of 5 ms would add up to most of a trial's handling.
        interval = sys.getswitchinterval()
        sys.setswitchinterval(0.0002)
        try:
            while not self._control.cancelling:
                self._check_limits()
                if self._reason:
                    self._put_back([flight for flight in self._pool.flights if not flight.started])
                else:
                    self._fill()
                if not self._pool.flights:
                    break
                self._take_all(list(self._pool.events(timeout=0.2)))
                on_change()
            unfinished = bool(self._pool.flights or self._scheduler.has_work)
            self._put_back(list(self._pool.flights))
        finally:
            sys.setswitchinterval(interval)
            for flight in list(self._pool.flights):  # after an error, on a cluster that lives on
                self._pool.cancel(flight)
        self._check_limits()
        if self._reason and (unfinished or self._reason[0] == "failed"):
            return self._reason
        return "finished", ""

    def _check_limits(self) -> None:
        if self._reason:
            return
        limits, counts = self._plan.spec.limits, self._ledger.counts
        failed, last = counts[State.FAILED], f"The last error: {self._last_error}"
        if failed == counts.total() >= min(_FAILURES_FOR_A_VERDICT, self._scheduler.planned) > 0:
            self._reason = "failed", f"Every one of the first {failed} trials failed. {last}"
        elif limits.failures and failed >= limits.failures:
            self._reason = "failed", f"{failed} trials failed, which is limits.failures. {last}"
        elif limits.time and time.monotonic() - self._started > limits.time:
            self._out_of_time = True
            self._reason = "stopped", "The time limit is up. Run the same command again to go on."
        elif self._control.draining:
            self._reason = "stopped", "Stopped on request. Run the same command again to go on."
            if not self._control.cancelling and self._pool.flights:
                log.info("Running trials will finish. Ctrl-C again, or `stop --now`, cancels them.")

    def _fill(self) -> None:
        slots = self._pool.slots
        # A few packs more than there are workers hide the driver's latency, and tell an
        # autoscaler that there is demand.
        while len(self._pool.flights) <= slots + slots // 4 and not self._control.draining:
            queued = 0 < slots <= len(self._pool.flights)
            pack = self._scheduler.next_pack(max(slots, 1), self._pool.gpus > 0, queued=queued)
            if pack is None:
                return
            self._pool.submit(pack)

    def _put_back(self, flights: list[Flight]) -> None:
        for flight in flights:
            self._pool.cancel(flight)
        trials = [trial for flight in flights for trial in flight.open.values()]
        self._scheduler.retries.extend(trials)
        if running := [t for t in self._scheduler.retries if t.state is State.RUNNING]:
            self._ledger.set_state(running, State.WAITING)

    def _take_all(self, events: list[Event]) -> None:
        begun = [event.flight for event in events if not (event.updates or event.crash)]
        if trials := [trial for flight in begun for trial in flight.open.values()]:
            self._ledger.set_state(trials, State.RUNNING)
        for event in events:
            self._take(event)
            self._check_limits()
            if not self._reason:  # at once, or a burst of results would leave workers idle
                self._fill()

    def _take(self, event: Event) -> None:
        flight = event.flight
        updates = self._after_crash(flight, event.crash) if event.crash else event.updates
        if not updates:
            return
        changed = [self._apply(flight.open[update.number], update) for update in updates]
        contents = {trial.key: update.files for trial, update in zip(changed, updates, strict=True)}
        self._ledger.record(changed, contents)
        for trial in (trial for trial in changed if trial.state.finished):
            del flight.open[trial.number]
            if trial.stage is Stage.SEARCH:
                self._scheduler.proposers[trial.arm].tell(trial)
        if event.crash:
            return
        if changed[0].state is State.PRUNED:
            self._pool.cancel(flight)
        elif not flight.open:
            self._pool.land(flight)
        elif self._out_of_time and changed[0].state is State.RUNNING:
            self._put_back([flight])  # it has just left a checkpoint

    def _apply(self, trial: Trial, update: Update) -> Trial:
        update.outcome.started = trial.outcome.started or update.outcome.started
        trial.state, trial.outcome = update.state, update.outcome
        self._crashes.pop(trial.key, None)
        pruner = self._pruners.get(trial.arm) if trial.stage is Stage.SEARCH else None
        if pruner and pruner.judge(trial):
            trial.state = State.PRUNED
        if trial.state is State.FAILED:
            self._last_error = str(trial.outcome.error)
            log.warning(f"Trial {trial.number} ({trial.arm}) failed: {self._last_error}")
        return trial

    def _after_crash(self, flight: Flight, cause: str) -> list[Update]:
        """Queue the pack's trials again. Returns the failure of one that is out of attempts."""
        first = next(iter(flight.open.values()))
        if flight.size == 1:
            self._crashes[first.key] += 1
        if self._crashes[first.key] >= ATTEMPTS:
            error = f"It lost its worker {ATTEMPTS} times in a row: {cause}."
            return [Update(first.number, State.FAILED, Outcome(error=error, ended=time.time()))]
        log.warning(f"A worker was lost ({cause}); retrying {counted(len(flight.open), 'trial')}.")
        self._scheduler.retries.extend(flight.open.values())
        return []
