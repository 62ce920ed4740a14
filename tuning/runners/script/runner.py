"""Run a script's trials: one seed after another, each in a process of its own."""

import contextlib
import math
import os
import shlex
import tempfile
import time
from collections.abc import Generator, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from typing_extensions import override

from nnag.errors import listed, shorten
from nnag.scripts.channel import (
    EXTRA_STEPS,
    LEEWAY,
    LENGTH,
    MOST_STEPS,
    OPTIMIZER,
    PARAMS,
    SEED,
    STEP,
    Channel,
)
from nnag.trace import Objective
from tuning.core.errors import storable
from tuning.core.trials import FileKind, Outcome, Stage, Trial, TrialState
from tuning.runners.runner import Context, Pack, Runner, Update
from tuning.runners.script.checkpoints import FolderWatch, packed, record_in, restore_folder
from tuning.runners.script.folders import WorkingFolder
from tuning.runners.script.launching import Place, Script
from tuning.runners.script.output import KeptOutput
from tuning.runners.script.process import LostError, ScriptError, ScriptProcess
from tuning.runners.script.ranks import SECONDS_FOR_OTHER_FAILURES, Follower, Leader, Order
from tuning.runners.script.reading import ScoreReader
from tuning.runners.script.results import add_progress, result_of
from tuning.runners.script.scores import Scores

CHECKPOINT_FORMAT = 1
_SECONDS_BETWEEN_NEWS, _SECONDS_BETWEEN_NEWS_TO_PRUNE = 3.0, 0.1
_PAUSE = 0.1  # Ray's cancel interrupts no wait, but only the Python between two
_MOST_FAILURES_QUOTED = 2


@dataclass(frozen=True)
class ScriptRunner(Runner):
    """Runs a task of the kind `command` or `function`."""

    takes_checkpoints = True
    takes_ranks = True
    uses_gpu_itself = False

    script: Script
    objective: Objective
    step_name: str
    patterns: Mapping[str, str]
    needs_seed: bool  # the sweep runs a setting on more than one
    last_step: int | None
    outputs: Path | None  # the workspace's folder for what the runs write. The driver makes it.

    @override
    def run(self, pack: Pack, context: Context) -> Iterator[list[Update]]:
        # A trial that is left without an end is sent again, as after the loss of its worker.
        with contextlib.suppress(LostError):
            for trial in pack.trials:
                run = _TrialRun(self, trial, pack, context)
                news = run.lead() if context.rank.number == 0 else run.follow()
                with contextlib.closing(news):  # which ends the script, should this be closed
                    for update in news:
                        yield [update]
                        if trial.number in context.should_stop():
                            break


class _Run(NamedTuple):
    """One rank's part in the run of one seed."""

    order: Order
    channel: Channel
    place: Place
    neighbours: list[int]  # the process ids of the node's other workers
    folder: WorkingFolder | None  # if this rank has made it, as each node's first does


class _TrialRun:
    """One trial on one worker."""

    def __init__(self, runner: ScriptRunner, trial: Trial, pack: Pack, context: Context) -> None:
        self._runner = runner
        self._trial = trial
        self._pack = pack
        self._context = context
        self._checkpoint = context.checkpoints.get(trial.number)
        self._ended: list[Scores] = []  # of the first seeds
        self._current = self._new_scores()
        self._output = KeptOutput()
        self._has_news = False
        self._next_news = time.monotonic() + self._quiet_seconds

    def lead(self) -> Generator[Update, None, None]:
        """Run the seeds as rank 0, or as the only rank, and yield the trial's news."""
        resumes = self._restore()
        try:
            with Leader(self._context.rank) as leader:
                while self._has_seeds_left():
                    order = leader.start(self._pack.seeds[len(self._ended)], resumes=resumes)
                    with self._prepared(order, leader) as run:
                        if (yield from self._lead_run(leader, run)):
                            self._ended.append(self._current)
                    self._current, resumes = self._new_scores(), False
                    if self._has_seeds_left() and self._context.checkpoint_is_due(0):
                        yield self._news(packed(self._record(with_folder=False)))
        except ScriptError as error:
            yield self._failure(error)
            return
        finally:
            if kept := self._kept_at(self._trial.number, 0):
                with contextlib.suppress(OSError):  # unless the script has written something
                    kept.parent.rmdir()
        yield self._news(has_ended=True)

    def follow(self) -> Generator[Update, None, None]:
        """Run the script whenever rank 0 does. Yield nothing, unless this rank's script fails."""
        failure = None
        try:
            with Follower(self._context.rank) as follower:
                order = follower.next_order()
                while True:
                    with self._prepared(order, follower) as run:
                        failure = self._follow_run(follower, run)
                        follower.report_end(failure)
                        order = follower.next_order()  # until then, others may use its folders
        except ScriptError as error:
            if failure:
                yield self._failure(error)

    def _lead_run(self, leader: Leader, run: _Run) -> Generator[Update, None, bool]:
        """Run one seed. Return whether that has its result, or else has to begin afresh."""
        reader, order, channel = self._reader(), run.order, run.channel
        failures: dict[int, str] = {}
        with self._started(run) as process:
            try:
                yield from self._watch(process, channel, reader, leader)
                if process.has_ended:
                    process.raise_if_failed()
                    reader.finish()
            except ScriptError as error:
                failures = leader.failures() | {0: f"{error}\n{self._output.ending()}"}
            uses = channel.uses()
        failures |= leader.wait_for_the_others(have_failed=bool(failures))
        if not failures:
            # Its checkpoint may be from just before its last score, which it will not repeat.
            if order.resumes and not reader.objectives:
                return False
            assert run.folder
            other_run = (
                self._kept_at(self._trial.number - 1, order.seed) if self._trial.number else None
            )
            for doubt in (*run.folder.doubts(other_run), *self._doubts_on_length(uses)):
                self._current.warn(doubt)
            if cause := self._ignored(uses) if reader.objectives else reader.why_no_score():
                failures = {0: f"{cause}\n{self._output.ending()}"}
        if failures:
            error_text = self._in_words(failures, order)
            leader.announce_failure(error_text)
            raise ScriptError(error_text)
        return True

    def _watch(
        self, process: ScriptProcess, channel: Channel, reader: ScoreReader, leader: Leader
    ) -> Iterator[Update]:
        """Read the script until it ends, or until soon after another rank's has failed."""
        watch = FolderWatch(
            channel, process, reader, self._context.checkpoint_is_due, self._current.warn
        )
        deadline, objectives = math.inf, 0
        checkpoint = watch.copy(self._record, script_waits=False)
        while not process.has_ended and time.monotonic() < deadline:
            self._has_news |= reader.objectives > objectives
            objectives = reader.objectives
            if checkpoint or (self._has_news and time.monotonic() > self._next_news):
                yield self._news(checkpoint)
            self._read(process, reader, min(watch.pause, _PAUSE))
            if script_waits := watch.script_waits:
                self._read(process, reader, 0)  # the report that it waits in
            if not process.has_ended:
                checkpoint = watch.copy(self._record, script_waits=script_waits)
            if leader.failures():
                deadline = min(deadline, time.monotonic() + SECONDS_FOR_OTHER_FAILURES)
        self._has_news = True

    def _follow_run(self, follower: Follower, run: _Run) -> str | None:
        """Run one seed as another rank than 0, and return why that has failed, if it has."""
        self._current = self._new_scores()
        reader = self._reader()
        with self._started(run) as process:
            while not process.has_ended:
                follower.raise_if_over()
                output, errors = process.read(_PAUSE)
                self._output.add(output + errors)
                try:
                    reader.limit_flood(len(output) + len(errors))
                    if process.has_ended:
                        process.raise_if_failed()
                except ScriptError as error:
                    return f"{error}\n{self._output.ending()}"
        return None

    @contextlib.contextmanager
    def _prepared(self, order: Order, ranks: Leader | Follower) -> Iterator[_Run]:
        """Make a run's folders, or on a node's later ranks wait until its first has."""
        rank, folder = self._context.rank, None
        with contextlib.ExitStack() as stack:
            scratch = tempfile.TemporaryDirectory(prefix="nnag-trial-", ignore_cleanup_errors=True)
            channel = Channel(Path(stack.enter_context(scratch)))
            paths = []
            if rank.local_number == 0:
                root = self._kept_at(self._trial.number, order.seed) or channel.folder / "files"
                folder = stack.enter_context(WorkingFolder(self._runner.script.files, root))
                if order.resumes and self._checkpoint:
                    restore_folder(self._checkpoint, channel)
                channel.checkpoint_dir.mkdir(exist_ok=True)
                paths = [str(folder.path), str(channel.checkpoint_dir)]
            every = ranks.exchange({"pid": os.getpid(), "paths": paths})
            here = every[rank.number - rank.local_number :][: rank.local_count]
            neighbours = [each["pid"] for each in here if each["pid"] != os.getpid()]
            yield _Run(order, channel, Place(*map(Path, here[0]["paths"])), neighbours, folder)

    def _kept_at(self, number: int, seed: int) -> Path | None:
        """Return a run's folder in the workspace, if this node can reach that."""
        outputs, rank = self._runner.outputs, self._context.rank.number
        if not (outputs and os.access(outputs, os.W_OK)):
            return None
        return outputs / f"trial-{number}" / (f"seed-{seed}" + f".rank-{rank}" * bool(rank))

    def _started(self, run: _Run) -> ScriptProcess:
        script, trial, order = self._runner.script, self._trial, run.order
        launch = script.prepare(
            trial.label, trial.setting, order, run.channel, run.place, self._context
        )
        command = script.function["reference"] if script.function else shlex.join(launch.command)
        how = ", resumed" if order.resumes else ""
        self._output.begin_run(f"seed {order.seed}{how}: {shorten(command, 2000)}")
        return ScriptProcess(launch, run.channel, run.neighbours)

    def _read(self, process: ScriptProcess, reader: ScoreReader, timeout: float) -> None:
        output, errors = process.read(timeout)
        if output or errors:
            self._output.add(output + errors)
            reader.take(output, errors)

    def _ignored(self, uses: set[str]) -> str | None:
        """Say why a run was not of its trial's setting, if so. A mere doubt is a warning."""
        entry, warn = self._runner.script.entries[self._trial.label], self._current.warn
        if entry.method and OPTIMIZER not in uses:
            return (
                f"The script never called nnag.trial().optimizer(model), so it did not run "
                f"{entry.method}. If it has its own optimizer, use a label that is no "
                "method's name."
            )
        if entry.method and STEP not in uses:
            warn(
                f"The script built {entry.method}'s optimizer, but was not seen to call its `step`."
            )
        unused = [name for name in entry.expected if name not in entry.passed | uses]
        if PARAMS not in uses and (needed := [name for name in unused if entry.expected[name]]):
            return (
                f"The script never got {listed(needed)}. Put a placeholder such as "
                f"{{{needed[0]}}} in task.run, or read nnag.trial().params."
            )
        if unused:
            warn(
                f"The script was not seen to read {listed(unused)}, which may so have had no "
                "effect. Check the spelling in the script and in the sweep file."
            )
        if self._runner.needs_seed and not (entry.gets_seed or SEED in uses):
            warn(
                "The script never got its seed, so its seeds may all be the same run, and "
                "intervals too narrow. Pass it {seed}, or read nnag.trial().seed."
            )
        return None

    def _doubts_on_length(self, uses: set[str]) -> Iterator[str]:
        """Yield a warning if a run was far from a length that was declared for it."""
        objective, last_step = self._current.objective, self._runner.last_step
        if not (objective and math.isfinite(objective.values[-1])):
            return  # a script may well stop once it has diverged
        # Its steps may be counted from 0.
        if last_step and objective.steps[-1] + 1 < (1 - LEEWAY) * last_step:
            yield (
                f"A run's last score came well before task.last_step, which is {last_step:,}, and "
                "counts as its result. Unless the script stops early by design, it was cut short."
            )
        if LENGTH in uses and (EXTRA_STEPS in uses or MOST_STEPS not in uses):
            yield (
                f"The script took far {'more' if EXTRA_STEPS in uses else 'fewer'} steps than it "
                "gave to optimizer(model, steps=N), so the schedule or the rule did not fit the "
                "run. N counts the calls of `step` in all epochs together."
            )

    def _in_words(self, failures: Mapping[int, str], order: Order) -> str:
        """Put the ranks' failures together, each with where it happened."""
        parts = []
        for rank, failure in list(failures.items())[:_MOST_FAILURES_QUOTED]:
            places = [f"rank {rank}"] * (self._context.rank.count > 1)
            places += [f"seed {order.seed}"] * (len(self._pack.seeds) > 1)
            places += ["after a resume"] * order.resumes
            parts.append(f"({', '.join(places)}) {failure}" if places else failure)
        return "\n".join(parts)

    def _has_seeds_left(self) -> bool:
        """Tell whether to go on. One seed that diverges settles a search's trial."""
        last = self._ended[-1].objective if self._ended else None
        if last and not math.isfinite(last.values[-1]) and self._trial.stage is Stage.SEARCH:
            return False
        return len(self._ended) < len(self._pack.seeds)

    def _news(self, checkpoint: bytes | None = None, *, has_ended: bool = False) -> Update:
        began = time.monotonic()
        state = TrialState.COMPLETE if has_ended else TrialState.RUNNING
        update = Update(self._trial.number, state, Outcome())
        if seeds := self._ended or [self._current] * bool(self._current.objective):
            result = result_of(seeds, self._runner.objective, have_ended=has_ended)
            update = Update.of(self._trial, result, state)
        every = [*self._ended, self._current]
        if update.state is not TrialState.DIVERGED:
            add_progress(update.outcome, every)
        update.outcome.seeds = len(self._pack.seeds)
        update.outcome.warnings = list({text: None for each in every for text in each.warnings})
        update.files[FileKind.OUTPUT] = self._output.text().encode()
        if checkpoint or has_ended:  # nothing needs a finished trial's, not even a winner's
            update.files[FileKind.CHECKPOINT] = checkpoint or b""
        now = time.monotonic()
        self._has_news, self._next_news = False, now + max(self._quiet_seconds, 10 * (now - began))
        return update

    def _failure(self, error: ScriptError) -> Update:
        files = {FileKind.OUTPUT: self._output.text().encode()}
        return Update(
            self._trial.number, TrialState.FAILED, Outcome(error=storable(str(error))), files
        )

    def _record(self, *, with_folder: bool = True) -> dict[str, Any]:
        return {
            "format": CHECKPOINT_FORMAT,
            "ended": [scores.as_json() for scores in self._ended],
            "current": self._current.as_json() if with_folder else None,
            "output": self._output.text(),
        }

    def _restore(self) -> bool:
        """Go on from the checkpoint's record. Return whether it has a folder for the next seed."""
        record = record_in(self._checkpoint) if self._checkpoint else None
        if not record or record["format"] != CHECKPOINT_FORMAT:
            return False
        self._ended = [self._new_scores(saved) for saved in record["ended"]]
        self._current = self._new_scores(record["current"])
        self._output = KeptOutput(record["output"])
        return record["current"] is not None

    def _new_scores(self, saved: Mapping[str, Any] | None = None) -> Scores:
        scores = Scores(self._runner.script.objective, self._runner.step_name)
        if saved:
            scores.restore(saved)
        return scores

    def _reader(self) -> ScoreReader:
        return ScoreReader(self._current, self._runner.script.objective, self._runner.patterns)

    @property
    def _quiet_seconds(self) -> float:
        return _SECONDS_BETWEEN_NEWS_TO_PRUNE if self._pack.may_be_pruned else _SECONDS_BETWEEN_NEWS
