"""The driver's work for one task: send its packs, and store what comes back."""

import logging
import time
from collections import Counter
from dataclasses import replace

from nnag.errors import counted
from tuning.core.trials import Outcome, Stage, Trial, TrialState
from tuning.planning.plan import Plan
from tuning.runners.runner import Pack, Update
from tuning.running.checkpoints import CheckpointWriter
from tuning.running.control import Control
from tuning.running.pool import Event, Pool, SubmittedPack
from tuning.running.scheduler import Scheduler
from tuning.running.trial_table import TrialTable
from tuning.search.pruning import Pruner

log = logging.getLogger("nnag")
ATTEMPTS = 3  # for a trial that loses its worker while running alone
_FAILURES_TO_GIVE_UP = 5  # if no trial has ended in any other way


class TaskDriver:
    """Sends a scheduler's packs to a pool, and writes their results to the trial table."""

    def __init__(
        self,
        plan: Plan,
        table: TrialTable,
        scheduler: Scheduler,
        pool: Pool,
        checkpoints: CheckpointWriter,
        control: Control,
    ) -> None:
        self.plan, self.table, self.scheduler, self.pool = plan, table, scheduler, pool
        self._checkpoints, self._control = checkpoints, control
        self._pruners = {
            space.label: Pruner(plan, space)
            for space in plan.spaces
            if plan.spec.search.pruner != "none"
        }
        # The most marks that each trial has reported, whether a checkpoint holds them or not.
        self._furthest = Counter(
            {key: len(trial.outcome.curve) for key, trial in table.trials.items() if trial.crashes}
        )
        self._has_begun = False

    @property
    def workers_promised(self) -> int:
        """How many workers its packs have or wait for, with the packs that are being made."""
        return self.pool.workers_taken + len(self.scheduler.proposing)

    def send_proposed(self, taken_by_others: float) -> None:
        """Send the packs whose settings have been proposed in the background."""
        free = max(self.pool.capacity.slots, 1) - self.pool.workers_taken - round(taken_by_others)
        for ready in self.scheduler.proposed_packs(free_workers=free):
            self._submit(ready)

    def fill(self, taken_by_others: float, *, may_batch: bool) -> None:
        """Send packs while there is room. Other tasks take as much as so many of its workers."""
        capacity, scheduler = self.pool.capacity, self.scheduler
        if not capacity.undecided and taken_by_others >= capacity.packs_to_send:
            return
        if not self._has_begun:
            self._has_begun = True
            # A worker finds the best size of pack, or the first trials would each run alone.
            if measuring := scheduler.measuring_pack(capacity.slots):
                self.pool.submit(measuring, {})
        capacity.refresh()
        if any(not submitted.pack.trials for submitted in self.pool.submitted):  # it measures
            return
        slots = max(capacity.slots, 1)
        while not self._control.draining:
            being_made = len(scheduler.proposing)
            if (promised := self.workers_promised + taken_by_others) >= capacity.packs_to_send:
                return
            on_gpu, queued = capacity.gpus > 0, promised >= slots
            if pack := scheduler.next_pack(slots, on_gpu, queued=queued, may_batch=may_batch):
                self._submit(pack)
            elif len(scheduler.proposing) == being_made:
                return

    def put_back(self, withdrawn: list[SubmittedPack]) -> None:
        """Cancel these packs, and queue their unfinished trials again."""
        for submitted in withdrawn:
            self.pool.cancel(submitted)
            self.scheduler.retries.extend(submitted.unfinished.values())
        if running := [t for t in self.scheduler.retries if t.state is TrialState.RUNNING]:
            self.table.set_state(running, TrialState.WAITING)

    def events(self, timeout: float) -> list[Event]:
        """Return the pool's news, and store which trials have started."""
        events = self.pool.events(timeout)
        begun = [event.submitted for event in events if event.just_started]
        if trials := [trial for submitted in begun for trial in submitted.unfinished.values()]:
            self.table.set_state(trials, TrialState.RUNNING)
        return events

    def take(self, event: Event) -> None:
        """Store one pack's news, and act on it."""
        if event.advice:
            self.scheduler.pack_sizes.measured(event.submitted.pack.label, event.advice)
        if event.submitted.pack.trials:
            self._take(event)
        elif event.advice or event.crash or event.turned_away:
            # Without advice, packs begin with one trial. A fault will show again in that.
            self.pool.remove(event.submitted)

    def why_hopeless(self) -> str | None:
        """Say so if its first trials have all failed, and so the others would too."""
        failed = self.table.counts[TrialState.FAILED]
        if not failed or failed < self.table.counts.total():
            return None
        enough = min(_FAILURES_TO_GIVE_UP, self.scheduler.planned)
        if any(each.outcome.audit_failed for each in self.table.trials.values()):
            enough = self.scheduler.planned  # one method's bug says nothing of the others
        if failed < enough:
            return None
        which = f"Every one of the first {failed} trials" if failed > 1 else "The only trial"
        where = f" on {self.plan.file.label}" if self.plan.file.label else ""
        return f"{which}{where} failed. {self.last_failure()[1]}"

    def last_failure(self) -> tuple[float, str]:
        """Return when the latest of its failed trials has ended, and a sentence on its error."""
        trials = self.table.trials.values()
        failures = [trial.outcome for trial in trials if trial.state is TrialState.FAILED]
        latest = max(failures, key=lambda outcome: outcome.ended or 0)
        error = str(latest.error)
        if self.plan.workload.keeps_output:  # the log has shown its script's last lines already
            error = error.partition("\n")[0]
        return latest.ended or 0, f"The last error: {error}"

    def _submit(self, pack: Pack) -> None:
        if pack.trials[0].crashes:  # its seeds' stack may be what took the memory
            pack = replace(pack, stack=1, parts=1)
        checkpoints = {}
        if self.plan.runner.takes_checkpoints:
            checkpoints = self.table.checkpoints(pack.trials)
        self.pool.submit(replace(pack, pause_at=self._control.until), checkpoints)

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
                self.pool.prune(trial.number)
        if time.time() > self._control.until:
            submitted.paused.update(trial.number for trial in saved)
        if event.turned_away:
            self.put_back([submitted])
        elif not submitted.unfinished:
            (self.pool.cancel if submitted.pruned else self.pool.remove)(submitted)
        elif event.crash:
            self._after_crash(event)
        elif submitted.paused >= submitted.unfinished.keys():
            self.put_back([submitted])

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
        self.table.record(changed, contents)
        for trial in finished:
            del submitted.unfinished[trial.number]
            if trial.stage is Stage.SEARCH:
                self.scheduler.proposers[trial.search].tell(trial)
        return changed

    def _apply(self, trial: Trial, update: Update) -> Trial:
        update.outcome.started = trial.outcome.started or update.outcome.started
        trial.state, trial.outcome = update.state, update.outcome
        # Marks that a retry only repeats are no progress, or it could crash for ever.
        if len(trial.outcome.curve) > self._furthest[trial.key]:
            self._furthest[trial.key] = len(trial.outcome.curve)
            trial.crashes = 0
        if trial.state is TrialState.FAILED:
            log.warning(f"Trial {trial.number} ({trial.title}) failed: {trial.outcome.error}")
        return trial

    def _prune_if_hopeless(self, trial: Trial) -> None:
        pruner = self._pruners.get(trial.label) if trial.stage is Stage.SEARCH else None
        if pruner and pruner.is_hopeless(trial, self.table.searches()[trial.search]):
            trial.state = TrialState.PRUNED

    def _after_crash(self, event: Event) -> None:
        """Queue the pack's trials again, or fail one that is out of attempts."""
        submitted, cause = event.submitted, event.crash
        self.pool.remove(submitted)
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
            self.scheduler.pack_sizes.failed(first.label, size)
        else:
            log.warning(f"A worker was lost ({cause}); retrying {trials}.")
        for trial in submitted.unfinished.values():
            self._checkpoints.finish(trial.key)
        self.scheduler.retries.extend(submitted.unfinished.values())
        self.table.set_state(submitted.unfinished.values(), TrialState.WAITING)  # with the count
