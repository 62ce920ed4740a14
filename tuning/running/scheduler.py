"""What runs next: trials to retry, new proposals, and the extra work on winners."""

import itertools
from collections import deque
from collections.abc import Mapping
from concurrent.futures import Future
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from tuning.core.trials import FileKind, Outcome, Proposal, Search, Stage, Trial, TrialState
from tuning.planning.plan import Plan
from tuning.runners.runner import Pack
from tuning.running.pack_sizes import PackSizes, adaptive_pack_limit
from tuning.running.proposing import Fitters
from tuning.running.seed_parts import parts_for
from tuning.running.shared_search import Follower
from tuning.running.side_processes import in_background
from tuning.running.trial_table import TrialTable
from tuning.search import fitting
from tuning.search.proposer import Proposer
from tuning.storage.store import Files


class _Proposing(NamedTuple):
    size: int
    proposals: Future[list[Proposal]]


class Scheduler:
    """Makes the packs that the driver sends out, from the stored trials and from Optuna."""

    def __init__(
        self,
        plan: Plan,
        table: TrialTable,
        fitters: Fitters | None = None,
        shared: Mapping[Search, Follower] | None = None,
    ) -> None:
        """Begin from one task's stored trials.

        Without `fitters`, every proposal is made at once, however long it takes. With `shared`, the
        settings come from searches that the task shares with others.
        """
        self._plan, self._table, self._fitters = plan, table, fitters
        fit = fitters.fit if fitters else fitting.fit
        resources = plan.spec.resources
        self._stack = None if resources.stack == "auto" else resources.stack
        if resources.rank_count > 1:  # a model that needs several devices is too large to gain
            self._stack = 1
        self.pack_sizes = PackSizes(plan)
        stored = table.searches()
        self.proposers: Mapping[Search, Proposer | Follower] = shared or {
            (search := Search(space.label, repeat)): Proposer(
                plan, space, stored[search], repeat, fit
            )
            for repeat in range(plan.spec.repeats)
            for space in plan.spaces
        }
        unfinished = [
            trial
            for trial in table.trials.values()
            if trial.stage is Stage.SEARCH and not trial.state.finished
        ]
        # Each of these runs alone, in case it kills its worker.
        self.retries = deque(trial for trial in unfinished if trial.crashes)
        self._resumed = [trial for trial in unfinished if not trial.crashes]
        self.proposing: dict[Search, _Proposing] = {}  # packs that are being made
        self._free_workers, self._slots = 0, 1
        self._finals_begun: set[tuple[int, Stage]] = set()

    @property
    def planned(self) -> int:
        """How many search trials the sweep will have in all."""
        return sum(max(each.wanted, each.proposed) for each in self.proposers.values())

    @property
    def has_work(self) -> bool:
        """Whether anything is left to be sent out."""
        searching = self.proposing or any(each.remaining for each in self.proposers.values())
        return bool(searching or self.retries or self._resumed or self._next_final())

    @property
    def is_done(self) -> bool:
        """Whether no work will come either, once all that was sent out has come back."""
        return not (self.has_work or any(each.running for each in self.proposers.values()))

    @property
    def is_cut_short(self) -> bool:
        """Whether a search has had fewer trials than it should."""
        return any(each.proposed < each.wanted for each in self.proposers.values())

    def close_searches(self) -> None:
        """Propose no more, and go on to the extra work on the winners so far."""
        for proposer in self.proposers.values():
            proposer.close()

    def awaited_confirmations(self) -> list[Search]:
        """List a search for each confirmation that is not done, or that more trials may need."""
        if not self._plan.spec.confirm:
            return []
        awaited = []
        for search, proposer in self.proposers.items():
            if proposer.remaining or proposer.running:
                awaited += [search] * (2 if isinstance(proposer, Follower) else 1)
                continue
            for winner in self._winners_of(search):
                stored = self._table.trials.get((winner.number, Stage.CONFIRM))
                if not (stored and stored.state.finished):
                    awaited.append(search)
        return awaited

    def measuring_pack(self, slots: int) -> Pack | None:
        """Return a pack without trials that only measures, if trials might share packs."""
        plan = self._plan
        waiting = len(self._resumed) + sum(each.remaining for each in self.proposers.values())
        if not 0 < slots < waiting:
            return None
        for space in plan.spaces:
            if plan.workload.measures_packs(space, plan.budget, self._stack):
                seeds = plan.spec.seeds_of(0, fresh=False)
                setting = space.corners()[0]
                return Pack(
                    space.label, [], plan.budget, seeds, stack=self._stack, measure_with=setting
                )
        return None

    def next_pack(
        self, slots: int, on_gpu: bool, *, queued: bool, may_batch: bool = True
    ) -> Pack | None:
        """Return the next pack to send, or None if there is none for now.

        With `queued`, no worker is free: the pack is only to keep one from waiting later.
        Without `may_batch`, no search gets a trial beside one that it still has to learn from.
        None may also mean that one more is in `proposing`, to come from `proposed_packs`.
        """
        contents: Files = {}
        self._slots = slots
        being_made = len(self.proposing)
        if self.retries:
            trials = [self.retries.popleft()]
        elif self._resumed:
            search = self._resumed[0].search
            size = self.pack_sizes.size(search.label, len(self._resumed), slots, on_gpu)
            trials = [trial for trial in self._resumed if trial.search == search][:size]
            self._resumed = [trial for trial in self._resumed if trial not in trials]
        else:
            # A worker goes to a search that is idle, then to a winner, and only then into a batch.
            trials = self._propose(slots, on_gpu, queued, idle_only=True)
            if not trials and len(self.proposing) == being_made:
                if final := self._next_final():
                    trials = [final]
                    self._finals_begun.add(final.key)
                    if final is not self._table.trials.get(final.key):  # `confirm` may have changed
                        contents = {final.key: {FileKind.CHECKPOINT: None}}
                elif may_batch:
                    trials = self._propose(slots, on_gpu, queued, idle_only=False)
            if not trials:
                return None
        return self._pack(trials, contents)

    def proposed_packs(self, free_workers: int) -> list[Pack]:
        """Return the packs of `proposing` that are ready, and tell the rest who waits."""
        packs = []
        for search, (_, proposals) in list(self.proposing.items()):
            if proposals.done():
                del self.proposing[search]
                if trials := self._new_trials(search, proposals.result()):
                    packs.append(self._pack(trials, {}))
        self._free_workers = max(free_workers - len(packs), 0)
        for search, (size, _) in self.proposing.items():
            self._tell_of_waiting_workers(search, size)
        return packs

    def _tell_of_waiting_workers(self, search: Search, pack_size: int) -> None:
        """Tell a search of its even share of the free workers."""
        proposer = self.proposers[search]
        searches = max(sum(bool(each.remaining) for each in self.proposers.values()), 1)
        most = min(
            proposer.remaining + 1, self._plan.most_at_once(proposer.space) - proposer.running
        )
        proposer.set_awaited(min(pack_size * self._free_workers / searches, most))

    def _pack(self, trials: list[Trial], contents: Files) -> Pack:
        self._table.set_state(trials, TrialState.WAITING, contents)
        first = trials[0]
        spec = self._plan.spec
        seeds = spec.seeds_of(first.repeat, fresh=first.stage is Stage.CONFIRM)
        parts = self._parts(first, len(seeds)) if len(trials) == 1 else 1
        if parts > 1 and self._table.checkpoint(first):  # which holds all its seeds together
            parts = 1
        wants_size = self.planned > 1 and not self.pack_sizes.is_measured(first.label)
        measures = first.stage is Stage.SEARCH and (wants_size or len(trials) * len(seeds) > 1)
        return Pack(
            first.label,
            trials,
            self._plan.budget,
            seeds,
            checkpoint_seconds=spec.resources.checkpoint,
            resumable=self._plan.is_resumable(first.label),
            stack=self._stack,
            parts=parts,
            ranks=1 if first.stage is Stage.TEST else spec.resources.rank_count,
            may_be_pruned=spec.search.pruner != "none" and first.stage is Stage.SEARCH,
            measure_with=first.setting if measures else None,
            findings=self.pack_sizes.findings,
        )

    def _parts(self, trial: Trial, seeds: int) -> int:
        """Choose how many workers share a trial's seeds, which beats running more trials."""
        plan = self._plan
        if not plan.runner.can_join or plan.spec.resources.checkpoint is not None:
            return 1
        if trial.stage is Stage.TEST or plan.spec.resources.rank_count > 1:
            return 1
        if trial.stage is Stage.SEARCH and not self.proposers[trial.search].adaptive:
            return 1  # it loses nothing by running many trials at once
        alike = (each for each in self._table.trials.values() if each.label == trial.label)
        first = next((each.outcome for each in alike if each.state is TrialState.COMPLETE), None)
        return parts_for(seeds, self._slots // len(self.proposers), first)

    def _propose(self, slots: int, on_gpu: bool, queued: bool, *, idle_only: bool) -> list[Trial]:
        # As many as could run now, so that packs shrink before a worker is left without one.
        unfinished = sum(
            each.running + (each.remaining if search in self.proposing else each.room)
            for search, each in self.proposers.items()
        )
        # Searches take turns, so that a sweep cut short has been fair to them, and so that each
        # has few trials running, whose results it cannot learn from yet.
        free = {k: each for k, each in self.proposers.items() if k not in self.proposing}
        for search, proposer in sorted(free.items(), key=lambda each: each[1].proposed):
            if not proposer.room or (idle_only and proposer.adaptive and proposer.running):
                continue
            size = min(self.pack_sizes.size(search.label, unfinished, slots, on_gpu), proposer.room)
            if proposer.adaptive:
                size = min(size, adaptive_pack_limit(proposer.wanted))
                if queued and not proposer.can_propose_early(size):
                    continue
            self._tell_of_waiting_workers(search, size)
            if self._fitters and proposer.is_slow():
                proposals = in_background(partial(_proposals, proposer, size))
                self.proposing[search] = _Proposing(size, proposals)
                return []
            if trials := self._new_trials(search, _proposals(proposer, size)):
                return trials
        return []

    def _new_trials(self, search: Search, proposals: list[Proposal]) -> list[Trial]:
        label, repeat = search
        return [
            Trial(
                self._table.new_number(),
                label,
                dict(proposal.setting),
                repeat=repeat,
                proposed_by=proposal.by,
                task=self._plan.file.label,
                shared=proposal.shared,
            )
            for proposal in proposals
        ]

    def winners(self) -> list[Trial]:
        """List the winners so far of all the task's searches."""
        return [winner for search in self.proposers for winner in self._winners_of(search)]

    def _winners_of(self, search: Search) -> list[Trial]:
        """A shared search has two: its choice, and the task's best, which shows what that costs."""
        found = filter(None, (self.proposers[search].chosen, self._table.winners.get(search)))
        return list({trial.number: trial for trial in found}.values())

    def _next_final(self) -> Trial | None:
        confirm = self._plan.spec.confirm
        stages = [Stage.CONFIRM] if confirm else []
        stages += self._plan.runner.winner_stages
        for search in self._table.winners:
            proposer = self.proposers[search]
            if search in self.proposing or proposer.remaining or proposer.running:
                continue
            for winner, stage in itertools.product(self._winners_of(search), stages):
                if (winner.number, stage) in self._finals_begun:
                    continue
                stored = self._table.trials.get((winner.number, stage))
                if stored is None or (stage is Stage.CONFIRM and stored.outcome.seeds != confirm):
                    revision = stored.revision if stored else 0
                    return replace(
                        winner,
                        stage=stage,
                        state=TrialState.WAITING,
                        outcome=Outcome(),
                        revision=revision,
                        crashes=0,
                    )
                if stored.state is TrialState.FAILED or not stored.state.finished:
                    return stored
        return None


def _proposals(proposer: Proposer | Follower, count: int) -> list[Proposal]:
    proposals = [proposer.propose() for _ in range(count)]
    return [each for each in proposals if each is not None]
