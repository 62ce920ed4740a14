"""What the verifier catches, how often it raises a false alarm, and what it costs."""

import statistics
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from threadpoolctl import threadpool_limits

from benchmarks.bugs import BUGS, Bug, Edit, planted
from benchmarks.honest import honest_traces, network_task, resumed_trace
from benchmarks.measuring import Row, best_times
from nnag.convex.kernel import kernel_for
from nnag.convex.kernel_stepper import KernelStepper
from nnag.convex.lanes import WIDTH
from nnag.convex.pack import run_pack
from nnag.convex.recording import Recording
from nnag.methods.catalogue import METHODS
from nnag.theory.audit import audit
from nnag.theory.evidence import Verdict
from nnag.theory.verdicts import Verification, verify
from nnag.trace import Trace
from tuning.core.locations import Locations
from tuning.planning.checking import make_plan
from tuning.planning.grid import spread_settings
from tuning.planning.plan import Plan
from tuning.sweepfile.loading import load_sweep
from tuning.sweepfile.space import SearchSpace

_SETTINGS, _HONEST_RUNS, _TIMED_PAIRS = 32, 1000, 21
_NNAG = ("nnag+sgd", "nnag+svrg")
_NETWORK_SETTINGS = [
    {"c": c, "alpha": alpha, "beta": beta, "batch": 16, "weight_decay": 0.01}
    for c, alpha, beta in (
        (0.002, 0.8, 100.0),
        (0.01, 0.99, 10.0),
        (0.03, 0.75, 30.0),
        (0.1, 0.9, 15.0),
    )
]


def measure() -> Iterator[Row]:
    threadpool_limits(1)
    sweep = {"task": "logistic", "budget": {"passes": 100}, "seeds": 100}
    sweep["methods"] = {"nnag+sgd": {}, "nnag+svrg": {"restart": "epoch"}, "sgd": {}, "svrg": {}}
    sweep["search"] = {"require": "theorem"}  # or most settings would have no bound to break
    plan = make_plan(load_sweep(sweep, Locations(Path())), Locations(Path()))
    spaces = {space.label: space for space in plan.spaces}
    for name in _NNAG:
        found = [verify(each) for each in _traces(plan, spaces[name], _SETTINGS)]
        yield _caught(f"no bug: {name}", found, at_most=0)
        slack = statistics.median(each.slack.ratio for each in found if each.slack)
        informative = sum(each.informative for each in found)
        yield Row(f"median slack: {name}", f"{informative} of {len(found)} informative", slack)
    for bug in BUGS:
        yield from _with_bug(bug, plan, spaces)
    yield from _false_alarms()
    for space in plan.spaces:
        yield from _costs(plan, space)


def _traces(plan: Plan, space: SearchSpace, count: int) -> list[Trace]:
    """On the paper's logistic task, at settings spread over a default space."""
    settings = list(spread_settings(space, count))
    return run_pack(plan.workload.task, space.method, settings, plan.budget, range(plan.spec.seeds))


def _with_bug(bug: Bug, plan: Plan, spaces: dict[str, SearchSpace]) -> Iterator[Row]:
    names, target = _NNAG[1:] if bug.svrg_only else _NNAG, 100 if bug.in_update else None
    if bug.convex:
        with planted(bug.convex):
            traces = {name: _traces(plan, spaces[name], _SETTINGS) for name in names}
        for name in names:
            yield _caught(f"{bug.name}: {name}", list(map(verify, traces[name])), at_least=target)
    if bug.network:
        task, restarts = network_task(), {"nnag+sgd": {}, "nnag+svrg": {"restart": "epoch"}}
        with planted(bug.network):
            trained = [
                resumed_trace(task, METHODS[name], setting | restarts[name])
                for name in names
                for setting in _NETWORK_SETTINGS
            ]
        yield _caught(f"{bug.name}: a network", list(map(verify, trained)), at_least=target)


def _caught(what: str, found: list[Verification], **target: float | None) -> Row:
    """The result is the share that failed the audit."""
    counts = {"noise": sum(bool(each.noise and each.noise.flagged) for each in found)}
    for key in ("printed", "repaired", "observed"):
        counts[key] = sum(each.findings[key].verdict is Verdict.VIOLATED for each in found)
    others = ", ".join(f"{name} {count}" for name, count in counts.items())
    failed = sum(each.audit.failed for each in found)
    measured = f"of {len(found)}: audit {failed}, {others}"
    return Row(what, measured, 100 * failed / len(found), "%", **target)


def is_false_alarm(trace: Trace, found: Verification) -> bool:
    """Whether a statistical check fires on a run without a bug. Unproved bounds may well."""
    return bool(found.noise and found.noise.flagged) or any(
        found.findings[key].verdict is Verdict.VIOLATED and bound.is_proved(trace)
        for key, bound in found.bounds.items()
    )


def _false_alarms() -> Iterator[Row]:
    runs = [(trace, verify(trace)) for trace in honest_traces(_HONEST_RUNS)]
    diverged = sum(bool(trace.diverged_at) for trace, _ in runs)
    networks = sum(not trace.facts.convex for trace, _ in runs)
    about = f"{len(runs):,} runs, {networks} on networks, {diverged} diverging"
    results = Counter(found.audit.result.value for _, found in runs)
    about += f"; {results['passed']:,} passed, {results['absent']} absent"
    yield Row("honest runs that failed the audit", about, results["failed"], "", at_most=0)
    worst = max(found.audit.worst_units or 0 for _, found in runs)
    yield Row("their worst error", "in units of rounding", worst, "", at_most=32)
    alarms = sum(is_false_alarm(*run) for run in runs)
    yield Row("false alarms", f"{alarms} runs", 100 * alarms / len(runs), "%", at_most=1)


def _costs(plan: Plan, space: SearchSpace) -> Iterator[Row]:
    """Against the same code without the windows, the tallies and the audit."""
    loss = type(plan.workload.task.loss)
    with planted(Edit(kernel_for, "square = square + g * g", "pass")):
        plain_kernels = {parts: kernel_for(loss, parts, one_full_row=True) for parts in (2, 4)}
    plain = (
        Edit(
            Recording.__init__, "self.tallies =", "self.watch = self.tally = None; self.tallies ="
        ),
        Edit(
            KernelStepper.__init__,
            "kernel_for(type(task.loss), parts, one_full_row=one_full_row)",
            "task.plain_kernels[parts]",
        ),
    )
    plan.workload.task.plain_kernels = plain_kernels

    def without() -> list[bytes]:
        with planted(*plain):
            traces = _traces(plan, space, WIDTH)
        return [replace(each, source=None).to_bytes() for each in traces]

    def with_all() -> list[bytes]:
        traces = _traces(plan, space, WIDTH)
        assert not any(audit(each).failed for each in traces)
        return [each.to_bytes() for each in traces]

    before, after = (sum(map(len, work())) / WIDTH / 1000 for work in (without, with_all))
    measured = f"{before:.0f} and {after:.0f} kB"
    yield Row(f"added size: {space.label}", measured, 100 * (after / before - 1), "%", at_most=10)
    # A few per cent are less than a shared machine drifts by, so each pair is timed back to back.
    pairs = [best_times(without, with_all, repeats=1) for _ in range(_TIMED_PAIRS)]
    added = statistics.median(100 * (after / before - 1) for before, after in pairs)
    measured = (
        f"to {1000 * statistics.median(before for before, _ in pairs) / WIDTH:.0f} ms a trial"
    )
    yield Row(f"added time: {space.label}", measured, added, "%", at_most=10)
