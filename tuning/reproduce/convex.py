"""Figures 1 and 2: the bounds, and logistic regression at the paper's settings."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from nnag.convex.catalogue import LOSSES
from nnag.convex.linear_model import LinearModel, synthetic_data
from nnag.convex.pack import run_pack
from nnag.methods.budget import Budget, Unit
from nnag.methods.catalogue import METHODS
from nnag.methods.parameters import Setting
from nnag.theory.bounds.laborde_oberman import LabordeObermanBound
from nnag.theory.bounds.theorem_5_2 import ModifiedNnagBound
from nnag.theory.theorem import Theorem
from nnag.trace import Trace
from tuning.report.charts.chart import Axis, Chart, Series
from tuning.report.charts.looks import looks_as_needed
from tuning.reproduce.figure import Figure

_NOISY_STEPS_IN_AN_EPOCH = 50


def _task(smoothness: Literal["paper"] | float) -> LinearModel:
    loss = LOSSES["logistic"]
    return LinearModel(loss, *synthetic_data(loss, 1000, 10, seed=0), smoothness=smoothness)


def _run(task: LinearModel, method: str, setting: Setting, budget: Budget, seeds: int) -> Trace:
    return run_pack(task, METHODS[method], [setting], budget, range(seeds))[0]


class _FromTheFirstStep(Theorem):
    k0 = 1  # as the authors' code sets it, whatever the condition says


def bounds_figure() -> Figure:
    """Draw Figure 1, as the paper states its bounds and as the authors' code has them."""
    k = np.unique(np.round(np.geomspace(2, 200_000, 200)))
    looks = looks_as_needed()
    as_printed, as_coded, findings = [], [], []
    for smoothness in (1000.0, 100.0):
        # σ² = 1, and the energies are those of a real run on the logistic task.
        setting = {"c": smoothness**-0.5, "alpha": 0.75, "beta": smoothness, "noise": 10**-0.5}
        theorem = Theorem.at(setting, smoothness)
        assert theorem.k0
        assert theorem.k1
        trace = _run(_task(smoothness), "nnag", setting, Budget(Unit.ITERATIONS, theorem.k1), 100)
        energy = dict(zip(trace.energy_steps, trace.energies.mean(axis=1), strict=True))
        distance = trace.start_distances.mean()
        from_start = k, distance, setting, smoothness, 1
        after_k0, after_k1 = k[k >= theorem.k0], k[k >= theorem.k1]
        stated = {
            "Theorem 5.1": (after_k0, theorem.printed_bound(after_k0, energy[theorem.k0], 1)),
            "Theorem 5.2": (k, ModifiedNnagBound().value(*from_start)),
            "Laborde and Oberman": (k, LabordeObermanBound().value(*from_start)),
        }
        repaired = after_k1, theorem.repaired_bound(after_k1, energy[theorem.k1], 1)
        first_energy = theorem.gap_weight(1) * trace.gaps[0].mean() + distance / 2
        from_first = _FromTheFirstStep.at(setting, smoothness).printed_bound(k, first_energy, 1)
        in_code = stated | {
            "Theorem 5.1": (k, from_first),
            "Laborde and Oberman": (k, LabordeObermanBound(divisor=32).value(*from_start)),
        }
        stated["Theorem 5.1, repaired"] = repaired
        printed = [Series(bound, x, y, looks[bound]) for bound, (x, y) in stated.items()]
        coded = [Series(bound, x, y, looks[bound]) for bound, (x, y) in in_code.items()]
        name = f"L = {smoothness:g}"
        axes = Axis("step k", log=True), Axis("bound on E f − f*", log=True)
        as_printed.append(Chart(*axes, printed, title=f"{name}, as stated: k0 = {theorem.k0}"))
        title = f"{name}, as coded: k0 = 1, Laborde's R² over 32"
        as_coded.append(Chart(*axes, coded, title=title))
        findings.append(f"{name}, at k = {k[-1]:,.0f}: {_last_values(printed)}.")
    return Figure(
        "Figure 1: the bounds, with c = 1/√L, α = 3/4, β = L and σ² = 1",
        2,
        as_printed + as_coded,
        findings,
    )


def paper_settings(smoothness: float) -> dict[str, Setting]:
    """Return the settings of the left panel of Figure 2."""
    nnag = {"c": smoothness**-0.5, "alpha": 0.75, "batch": 1}
    return {
        "sgd": {"lr": 1 / smoothness, "decay": 0.0, "batch": 1},
        "nnag+sgd": nnag | {"beta": smoothness},
        "svrg": {"lr": 0.1 / smoothness, "decay": 0.0, "batch": 1},
        "nnag+svrg": {**nnag, "beta": smoothness / 10, "restart": "epoch"},
    }


def logistic_figure(epochs: int, seeds: int) -> Figure:
    """Draw Figure 2, with its noisy panel both as the text says and as the authors' code does."""
    task = _task("paper")
    smoothness = task.facts.smoothness
    looks = looks_as_needed()
    sampled = []
    for method, setting in paper_settings(smoothness).items():
        trace = _run(task, method, setting, Budget(Unit.EPOCHS, epochs), seeds)
        epoch = (trace.steps - 1) / task.facts.samples
        sampled.append(Series(method, epoch, trace.gaps.mean(axis=1), looks[method]))
    gap = Axis("mean gap f − f*", log=True)
    charts = [Chart(Axis("epoch"), gap, sampled, title="Minibatches of 1")]

    c, budget = smoothness**-0.5, Budget(Unit.ITERATIONS, _NOISY_STEPS_IN_AN_EPOCH * epochs)
    for title, beta, lr in (
        ("Noise, as the text says: β = L/10, step 1/(√L k^⅔)", smoothness / 10, c),
        ("Noise, as their code does: β = L, step 1/(L k^⅔)", smoothness, 1 / smoothness),
    ):
        noisy = []
        for method, setting in {
            "nnag": {"c": c, "alpha": 0.75, "beta": beta},
            "perturbed-gd": {"lr": lr, "decay": 2 / 3},
            "per-fe-c": {"c": c},
        }.items():
            trace = _run(task, method, {**setting, "noise": 1.0}, budget, seeds)
            noisy.append(Series(method, trace.steps - 1, trace.gaps.mean(axis=1), looks[method]))
        charts.append(Chart(Axis("step"), gap, noisy, title=title))
    findings = [f"{chart.title}: {_last_values(chart.series)}." for chart in charts]
    title = f"Figure 2: the paper's logistic settings, L = {smoothness:.3g}, {seeds} seeds"
    return Figure(title, 3, charts, findings)


def _last_values(series: Sequence[Series]) -> str:
    return "; ".join(f"{curve.name} {np.asarray(curve.y)[-1]:.2g}" for curve in series)
