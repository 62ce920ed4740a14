"""The driver's loop: keep the workers busy, store what comes back, and know when to stop."""

import logging
import sys
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import replace

from nnag.errors import counted
from tuning.core.endings import End, EndReason
from tuning.core.status import SweepState
from tuning.core.trials import Outcome, Stage, Trial, TrialState
from tuning.planning.plan import Plan
from tuning.runners.runner import Pack, Update
from tuning.running.checkpoints import CheckpointWriter
from tuning.running.control import Control
from tuning.running.pool import Event, Pool, SubmittedPack
from tuning.running.scheduler import Scheduler
from tuning.running.trial_table import TrialTable
from tuning.running.width import width_notice
from tuning.search.pruning import Pruner

log = logging.getLogger("nnag")
ATTEMPTS = 3  # for a trial that loses its worker while running alone
_FAILURES_TO_GIVE_UP = 5  # if no trial has ended in any other way
_HOW_TO_RESUME = "Run the same command again to go on."


class Driver:
    """Sends the scheduler's packs to the pool, and writes their results to the trial table."""

    def __init__(
        self,
        plan: Plan,
        table: TrialTable,
        scheduler: Scheduler,
        pool: Pool,
        checkpoints: CheckpointWriter,
        control: Control,
    ) -> None:
        self._plan, self._table, self._scheduler = plan, table, scheduler
        self._pool, self._checkpoints, self._control = pool, checkpoints, control
        self._pruners = {
            space.label: Pruner(plan, space)
            for space in plan.spaces
            if plan.spec.search.pruner != "none"
        }
        # The most marks that each trial has reported, whether a checkpoint holds them or not.
        self._furthest = Counter(
            {key: len(trial.outcome.curve) for key, trial in table.trials.items() if trial.crashes}
        )
        self._early_end: End | None = None
        self._told_of_width = False

    def run(self, on_change: Callable[[], None]) -> End:
        """Work until the sweep ends or must stop, and say why it has ended.

        `on_change` is called whenever the table may have changed.
        """
        # Each time this thread waits for the store or Ray, a background one keeps the interpreter
        # for a whole interval. The default of 5 ms would add up to most of a trial's handling.
        interval = sys.getswitchinterval()
        sys.setswitchinterval(0.0002)
        try:
            self._measure_first()
            while not self._control.cancelling:
                self._check_limits()
                if self._early_end:
                    self._put_back([each for each in self._pool.submitted if not each.started])
                else:
                    self._fill()
                proposing = bool(self._scheduler.proposing)
                awaits_work = (proposing or self._pool.capacity.undecided) and not self._early_end
                if not (self._pool.submitted or awaits_work):
                    break
                self._take_all(self._pool.events(timeout=0.01 if proposing else 0.2))
                on_change()
            unfinished = bool(self._pool.submitted or self._scheduler.has_work)
            self._put_back(self._pool.submitted)
        finally:
            sys.setswitchinterval(interval)
            self._pool.close()
        self._check_limits()
        end = self._early_end
        if end and (unfinished or end.reason.state is SweepState.FAILED):
            return end
        return End(EndReason.FINISHED)

    def _check_limits(self) -> None:
        if self._early_end:
            return
        if why := self._pool.capacity.all_gpus_unusable:
            self._early_end = End(EndReason.NO_USABLE_GPU, why)
        elif failure := self._failure():
            self._early_end = End(EndReason.TRIALS_FAILED, failure)
        elif time.time() > self._control.until:
            self._early_end = End(EndReason.TIME_LIMIT, f"The time limit is up. {_HOW_TO_RESUME}")
            if self._pool.submitted:
                log.info(
                    "Pausing: running packs will finish, and networks stop at their next scores."
                )
        elif self._control.draining:
            self._early_end = End(EndReason.STOP_REQUESTED, f"Stopped on request. {_HOW_TO_RESUME}")
            if not self._control.cancelling and self._pool.submitted:
                log.info("Running trials will finish. Ctrl-C again, or `stop --now`, cancels them.")

    def _failure(self) -> str | None:
        """Say why too many trials have failed to go on, if they have."""
        failed = self._table.counts[TrialState.FAILED]
        if not failed:
            return None
        all_failed = failed == self._table.counts.total()
        enough = min(_FAILURES_TO_GIVE_UP, self._scheduler.planned)
        if all_failed and any(each.outcome.audit_failed for each in self._table.trials.values()):
            enough = self._scheduler.planned  # one method's bug says nothing of the others
        if all_failed and failed >= enough:
            which = f"Every one of the first {failed} trials" if failed > 1 else "The only trial"
            return f"{which} failed. {self._last_error()}"
        limit = self._plan.spec.limits.failures
        if limit and failed >= limit:
            how_many = counted(failed, "trial")
            return f"{how_many} failed, which is limits.failures. {self._last_error()}"
        return None

    def _last_error(self) -> str:
        trials = self._table.trials.values()
        failures = [trial.outcome for trial in trials if trial.state is TrialState.FAILED]
        latest = max(failures, key=lambda outcome: outcome.ended or 0)
        error = str(latest.error)
        if self._plan.workload.keeps_output:  # the log has shown its script's last lines already
            error = error.partition("\n")[0]
        return f"The last error: {error}"

    def _measure_first(self) -> None:
        """Have a worker find the best size of pack, or the first trials would each run alone."""
        if pack := self._scheduler.measuring_pack(self._pool.capacity.slots):
            self._pool.submit(pack, {})

    def _fill(self) -> None:
        capacity = self._pool.capacity
        capacity.refresh()
        if any(not submitted.pack.trials for submitted in self._pool.submitted):  # it measures
            return
        if not self._told_of_width and (notice := width_notice(self._plan, capacity.slots)):
            self._told_of_width = True
            log.info(notice)
        scheduler, slots = self._scheduler, max(capacity.slots, 1)
        for ready in scheduler.proposed_packs(free_workers=slots - self._pool.workers_taken):
            self._submit(ready)
        while not self._control.draining:
            being_made = len(scheduler.proposing)
            if (promised := self._pool.workers_taken + being_made) >= capacity.packs_to_send:
                return
            if pack := scheduler.next_pack(slots, capacity.gpus > 0, queued=promised >= slots):
                self._submit(pack)
            elif len(scheduler.proposing) == being_made:
                return

    def _submit(self, pack: Pack) -> None:
        if pack.trials[0].crashes:  # its seeds' stack may be what took the memory
            pack = replace(pack, stack=1, parts=1)
        checkpoints = {}
        if self._plan.runner.takes_checkpoints:
            checkpoints = self._table.checkpoints(pack.trials)
        self._pool.submit(replace(pack, pause_at=self._control.until), checkpoints)

    def _put_back(self, withdrawn: list[SubmittedPack]) -> None:
        """Cancel these packs, and queue their unfinished trials again."""
        for submitted in withdrawn:
            self._pool.cancel(submitted)
            self._scheduler.retries.extend(submitted.unfinished.values())
        if running := [t for t in self._scheduler.retries if t.state is TrialState.RUNNING]:
            self._table.set_state(running, TrialState.WAITING)

    def _take_all(self, events: list[Event]) -> None:
        begun = [event.submitted for event in events if event.just_started]
        if trials := [trial for submitted in begun for trial in submitted.unfinished.values()]:
            self._table.set_state(trials, TrialState.RUNNING)
        for event in events:
            if event.advice:
                self._scheduler.pack_sizes.measured(event.submitted.pack.label, event.advice)
            if event.submitted.pack.trials:
                self._take(event)
            elif event.advice or event.crash or event.turned_away:
                # Without advice, packs begin with one trial. A fault will show again in that.
                self._pool.remove(event.submitted)
            self._check_limits()
            if not self._early_end:  # at once, or a burst of results would leave workers idle
                self._fill()

    def _take(self, event: Event) -> None:
        submitted = event.submitted
        # A worker may send news of a trial before it hears that the trial has been pruned.
        updates = [each for each in event.updates.values() if each.number in submitted.unfinished]
        changed = self._record(submitted, updates)
        saved = [
            trial for trial in submitted.unfinished.values() if trial.number in event.checkpoints
        ]
        for trial in saved:
            self._checkpoints.offer(trial.key, event.checkpoints[trial.number])
        for trial in changed:
            if trial.state is TrialState.PRUNED:
                submitted.pruned = True
                self._pool.prune(trial.number)
        if time.time() > self._control.until:
            submitted.paused.update(trial.number for trial in saved)
        if event.turned_away:
            self._put_back([submitted])
        elif not submitted.unfinished:
            (self._pool.cancel if submitted.pruned else self._pool.remove)(submitted)
        elif event.crash:
            self._after_crash(event)
        elif submitted.paused >= submitted.unfinished.keys():
            self._put_back([submitted])

    def _record(self, submitted: SubmittedPack, updates: list[Update]) -> list[Trial]:
        if not updates:
            return []
        changed = [self._apply(submitted.unfinished[update.number], update) for update in updates]
        for trial in changed:  # only now, so that each is judged against its pack's latest mark
            self._prune_if_hopeless(trial)
        finished = [trial for trial in changed if trial.state.finished]
        for trial in finished:
            self._checkpoints.forget(trial.key)
        contents = {trial.key: update.files for trial, update in zip(changed, updates, strict=True)}
        self._table.record(changed, contents)
        for trial in finished:
            del submitted.unfinished[trial.number]
            if trial.stage is Stage.SEARCH:
                self._scheduler.proposers[trial.search].tell(trial)
        return changed

    def _apply(self, trial: Trial, update: Update) -> Trial:
        update.outcome.started = trial.outcome.started or update.outcome.started
        trial.state, trial.outcome = update.state, update.outcome
        # Marks that a retry only repeats are no progress, or it could crash for ever.
        if len(trial.outcome.curve) > self._furthest[trial.key]:
            self._furthest[trial.key] = len(trial.outcome.curve)
            trial.crashes = 0
        if trial.state is TrialState.FAILED:
            log.warning(f"Trial {trial.number} ({trial.label}) failed: {trial.outcome.error}")
        return trial

    def _prune_if_hopeless(self, trial: Trial) -> None:
        pruner = self._pruners.get(trial.label) if trial.stage is Stage.SEARCH else None
        if pruner and pruner.is_hopeless(trial, self._table.searches()[trial.search]):
            trial.state = TrialState.PRUNED

    def _after_crash(self, event: Event) -> None:
        """Queue the pack's trials again, or fail one that is out of attempts."""
        submitted, cause = event.submitted, event.crash
        self._pool.remove(submitted)
        first = next(iter(submitted.unfinished.values()))
        size = len(submitted.pack.trials)
        if size == 1:
            first.crashes += 1
        if first.crashes >= ATTEMPTS:
            setback = "ran out of GPU memory" if event.crowded_out else "lost its worker"
            error = f"It {setback} {ATTEMPTS} times in a row: {cause}."
            outcome = Outcome(error=error, ended=time.time())
            self._record(submitted, [Update(first.number, TrialState.FAILED, outcome)])
            return
        trials = counted(len(submitted.unfinished), "trial")
        if event.crowded_out:
            log.warning(f"A GPU is out of memory ({cause}); retrying {trials}.")
        elif event.own_fault and size > 1:
            log.warning(f"A pack has failed ({cause}); retrying {trials}, one at a time.")
            self._scheduler.pack_sizes.failed(first.label, size)
        else:
            log.warning(f"A worker was lost ({cause}); retrying {trials}.")
        for trial in submitted.unfinished.values():
            self._checkpoints.finish(trial.key)
        self._scheduler.retries.extend(submitted.unfinished.values())
        self._table.set_state(submitted.unfinished.values(), TrialState.WAITING)  # with the count
