"""How far a search ends from the best setting that is known: its regret, on fresh seeds.

The peers' searches and the wide search for the optimum do not change with nnag's sampler, so they
are kept in `.nnag/search-benchmark`. Delete that folder to run them again.
"""

import json
import math
import os
import statistics
import zlib
from collections import defaultdict
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import stats
from threadpoolctl import threadpool_limits

from benchmarks.measuring import Row
from benchmarks.search import peers, tasks
from benchmarks.search.optimum import Effort, best_settings
from benchmarks.search.scoring import CACHE, cached, outcomes, with_methods
from benchmarks.serverless import ServerlessSweep, plan_for
from nnag.methods.parameters import Setting
from tuning.core.trials import Outcome
from tuning.core.winner import best_first
from tuning.planning.plan import Plan
from tuning.results.tuned import why_not_tuned
from tuning.search import fitting

TRIALS, _OUR_TRIALS = (12, 24, 48), (12, 24)
MINIBATCH, SVRG, NETWORKS = "minibatch methods", "SVRG methods", "networks"
GROUPS = {
    MINIBATCH: ("nnag+sgd", "sgd", "averaged-sgd"),
    SVRG: ("nnag+svrg", "svrg"),
    NETWORKS: ("nnag+sgd", "nnag+svrg", "sgd", "adamw"),
}
_TARGETS = {(MINIBATCH, 12): 1.3, (MINIBATCH, 24): 1.1, (SVRG, 24): 2, (NETWORKS, 24): 1.1}
_OURS = "auto"
_CHOOSING_SEEDS, _SCORING_SEEDS = 500_000, 600_000  # the first of each; no search has had them
_WORST_REGRET = 1000  # that a winner counts with, also if it diverges on the fresh seeds


def _log(low: float | str, high: float | str) -> dict[str, object]:
    return {"low": low, "high": high, "log": True}


_NNAG_BOX = {"c": _log("0.03/sqrt(L)", "100/sqrt(L)"), "alpha": {"low": 0, "high": 1.1}}
_NNAG_BOX |= {"beta": _log(0.1, 1000), "restart": ["epoch", "never"]}
_SGD_BOX = {"lr": _log("0.1/L", "1e5/L"), "decay": {"low": 0, "high": 1.4}}
_CONVEX_BOXES = {"sgd": _SGD_BOX, "averaged-sgd": _SGD_BOX, "svrg": {"lr": _log("0.01/L", "1e3/L")}}
_NETWORK_NNAG_BOX = _NNAG_BOX | {"c": _log(0.01, 10), "beta": _log("0.01*sqrt(L)", "100*sqrt(L)")}
_NETWORK_BOXES = {
    "sgd": {"lr": _log(0.001, 10)},
    "adamw": {"lr": _log(0.0001, 1), "weight_decay": _log(0.0001, 3)},
}


class Case(NamedTuple):
    """One method on one task."""

    group: str
    task: str
    method: str

    def plans(self) -> tuple[tasks.Sweep, Plan]:
        on_network = self.group == NETWORKS
        sweep = (tasks.scored_networks() if on_network else _convex_tasks())[self.task]
        stack = sweep["seeds"] if on_network else 1  # which has room for one trial
        sweep = sweep | {"methods": [self.method], "resources": {"stack": stack}}
        return sweep, plan_for(sweep)

    @property
    def name(self) -> str:
        return f"{self.task}, {self.method}"


def cases() -> list[Case]:
    return [
        Case(group, task, method)
        for group, methods in GROUPS.items()
        for task in (tasks.scored_networks() if group == NETWORKS else _convex_tasks())
        for method in methods
    ]


def _convex_tasks() -> dict[str, tasks.Sweep]:
    return tasks.scored_convex_tasks(CACHE)


def in_a_box(case: Case, sweep: tasks.Sweep, plan: Plan, optimum: Setting) -> Plan:
    """The peers' plan. Their box is the same on every task, unless it must grow to hold this."""
    if case.group == NETWORKS:
        box = _NETWORK_BOXES.get(case.method, _NETWORK_NNAG_BOX)
    else:
        box = _CONVEX_BOXES.get(case.method, _NNAG_BOX)
    box = {name: box[name] for name in plan.spaces[0].searched}
    boxed = with_methods(plan, sweep | {"methods": {case.method: box}})
    return replace(boxed, spaces=[boxed.spaces[0].covering([optimum])])


def peer_winners(case: Case, boxed: Plan) -> dict[str, list[Setting]]:
    """Each peer's best setting after each number of trials."""
    # A seed of each case's own, or a peer's first trials would be equally lucky on every task.
    search = partial(_search_with_peers, boxed, seed=zlib.crc32(case.name.encode()) // 2)
    return cached(f"{len(peers.PEERS)} peers on {case.name}", search)


def _search_with_peers(plan: Plan, seed: int) -> dict[str, list[Setting]]:
    """They take turns, since a pack of one trial from each costs little more than one trial."""
    space, seeds = plan.spaces[0], plan.spec.seeds_of(0)
    # A result counts as no worse than not moving at all, or one overflow would blind a model.
    still = space.at([0.5] * len(space.searched)) | {space.method.step_size.parameter: 1e-30}
    ceiling = outcomes(plan, [still], seeds)[0].objective
    searches = {peer: peers.search(peer, space, seed) for peer in peers.PEERS}
    costs, tried = dict.fromkeys(searches), defaultdict(list)
    for number in range(max(TRIALS)):
        settings = [search.send(costs[peer]) for peer, search in searches.items()]
        found = outcomes(plan, settings, seeds)
        for peer, setting, outcome in zip(searches, settings, found, strict=True):
            tried[peer].append((outcome.rank_key, number, setting))
            costs[peer] = math.log(min(_result(plan, outcome), ceiling))
    return {peer: [min(own[:count])[2] for count in TRIALS] for peer, own in tried.items()}


def widely_searched(case: Case, plan: Plan) -> Setting:
    """The best of a wide search of our own, and of any that NNAG_TEST_OPTIMA's file has."""

    def search() -> Setting:
        effort = Effort(96, 14, 21, 6, 5000) if plan.facts.convex else Effort(32, 6, 15, 2, 5000)
        return _best_of(plan, best_settings(plan, effort) + _listed_optima(case, plan))

    return cached(f"optimum of {case.name}", search)


def _listed_optima(case: Case, plan: Plan) -> list[Setting]:
    file = os.environ.get("NNAG_TEST_OPTIMA")
    listed = json.loads(Path(file).read_text()).get(case.task) if file else None
    if not listed:
        return []
    setting = listed["best"][case.method]["setting"]
    return [plan.spaces[0].setting({"restart": "epoch"} | setting)]


def _best_of(plan: Plan, settings: list[Setting]) -> Setting:
    results = _results(plan, settings, _CHOOSING_SEEDS)
    return settings[results.index(min(results))]


def _results(plan: Plan, settings: list[Setting], first_seed: int) -> list[float]:
    """On many seeds. A setting that comes twice runs once."""
    space, count = plan.spaces[0], 48 if plan.facts.convex else 6
    different = {space.key(each): each for each in settings}
    found = outcomes(plan, list(different.values()), range(first_seed, first_seed + count))
    by_key = dict(zip(different, found, strict=True))
    return [_result(plan, by_key[space.key(each)]) for each in settings]


def _result(plan: Plan, outcome: Outcome) -> float:
    return math.inf if outcome.objective is None else max(outcome.objective, plan.facts.rounding)


class Found(NamedTuple):
    """What became of one case."""

    regrets: dict[tuple[str, int], list[float]]  # of each search, by searcher and trials
    tuned: dict[int, list[bool]]  # whether each of our searches says that it is, by trials
    seconds: float  # that a proposal of ours takes, at 24 trials


class OurSearch(NamedTuple):
    """One search of `auto`."""

    trials: int
    winner: Setting
    tuned: bool
    seconds: float  # that a proposal takes


def our_searches(case: Case, sweep: tasks.Sweep, plan: Plan) -> list[OurSearch]:
    """Two of each length, by the product's own scheduler."""
    fitting.prepare()
    searches = []
    for trials in _OUR_TRIALS:
        ours = with_methods(plan, sweep | {"trials": trials, "repeats": 2, "confirm": 0})
        done = ServerlessSweep(ours)
        results = done.results()
        seconds = done.proposing_seconds / len(results.runs)
        for runs in results.searches[case.method]:
            alone = replace(results, runs=runs, sweep=results.sweep | {"repeats": 1})
            tuned = why_not_tuned(alone, case.method) is None
            searches.append(OurSearch(trials, best_first(runs)[0].params, tuned, seconds))
    return searches


def run_case(case: Case) -> Found:
    threadpool_limits(1)
    sweep, plan = case.plans()
    optimum = widely_searched(case, plan)
    boxed = in_a_box(case, sweep, plan, optimum)
    winners, tuned = defaultdict(list), defaultdict(list)
    for peer, settings in peer_winners(case, boxed).items():
        for trials, setting in zip(TRIALS, settings, strict=True):
            winners[peer, trials].append(setting)
    searches = our_searches(case, sweep, plan)
    for search in searches:
        winners[_OURS, search.trials].append(search.winner)
        tuned[search.trials].append(search.tuned)

    # The best known is chosen on some seeds and scored on others, so that luck cannot lower it.
    last = [each for (name, trials), found in winners.items() for each in found if trials > 12]
    best = _best_of(plan, [optimum, *last])
    scored = [each for found in winners.values() for each in found]
    lowest, *results = _results(plan, [best, *scored], _SCORING_SEEDS)
    ratios = iter(min(each / lowest, _WORST_REGRET) for each in results)
    regrets = {key: [next(ratios) for _ in found] for key, found in winners.items()}
    return Found(regrets, dict(tuned), searches[-1].seconds)


def measure() -> Iterator[Row]:
    every = cases()
    with ProcessPoolExecutor() as pool:
        found = dict(zip(every, pool.map(run_case, every), strict=True))
    yield from rows(found)


def rows(found: dict[Case, Found]) -> Iterator[Row]:
    for group in GROUPS:
        own = {case: each for case, each in found.items() if case.group == group}
        means = {
            key: statistics.geometric_mean(r for each in own.values() for r in each.regrets[key])
            for key in next(iter(own.values())).regrets
        }
        size = f"{group} on {len({case.task for case in own})} tasks"
        for peer in dict.fromkeys(name for name, _ in means if name != _OURS):
            measured = ", ".join(f"{means[peer, trials]:.2f} at {trials}" for trials in TRIALS)
            yield Row(f"{size}: {peer}", measured, means[peer, max(TRIALS)])
        for trials in _OUR_TRIALS:
            worst = max(own, key=lambda case: max(own[case].regrets[_OURS, trials]))
            tuned = statistics.mean(each for one in own.values() for each in one.tuned[trials])
            measured = (
                f"{tuned:.0%} say they are tuned; the worst is "
                f"{max(own[worst].regrets[_OURS, trials]):.2f}, {worst.name}"
            )
            what, target = f"{size}: auto at {trials}", _TARGETS.get((group, trials))
            yield Row(what, measured, means[_OURS, trials], at_most=target)
        yield _against_the_best_peer(f"  {group}", list(own.values()))
    yield _against_the_best_peer("all cases", list(found.values()))
    times = [1000 * each.seconds for each in found.values()]
    measured = f"processor time; the slowest method and task take {max(times):.0f} ms"
    yield Row("a proposal of auto", measured, statistics.mean(times), " ms", at_most=50)


def _against_the_best_peer(what: str, found: list[Found]) -> Row:
    """Ours with the fewest trials against the best peer with the most, paired by case."""

    def logarithms(name: str, trials: int) -> np.ndarray:
        return np.array([np.log(each.regrets[name, trials]).mean() for each in found])

    rival = min(peers.PEERS, key=lambda peer: logarithms(peer, max(TRIALS)).mean())
    differences = logarithms(_OURS, min(TRIALS)) - logarithms(rival, max(TRIALS))
    low, high = np.exp(stats.ttest_1samp(differences, 0).confidence_interval())
    return Row(
        f"{what}: auto at {min(TRIALS)}, over the best peer at {max(TRIALS)}",
        f"{rival}; 95% interval {low:.2f} to {high:.2f}",
        math.exp(differences.mean()),
        at_most=1,
    )
