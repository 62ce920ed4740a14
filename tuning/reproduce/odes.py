"""The ODEs of section 2, against the iterates that they model."""

import numpy as np

from nnag.arrays import Floats
from nnag.convex.pack import run_pack
from nnag.convex.quadratic import Quadratic
from nnag.methods.budget import Budget, Unit
from nnag.methods.catalogue import METHODS
from nnag.theory import odes
from tuning.report.charts.chart import Axis, Chart, Series, Stroke
from tuning.report.charts.looks import looks_as_needed
from tuning.reproduce.figure import Figure

_EIGENVALUES, _STEP, _STEPS = (1.0, 0.05), 0.1, 110


def odes_figure() -> Figure:
    """Draw each method beside its ODEs on a small quadratic, and their Lyapunov functions."""
    start = np.ones(len(_EIGENVALUES))
    task = Quadratic(_EIGENVALUES, start.tolist())
    times = np.arange(1, _STEPS + 2) * _STEP**0.5

    def gaps_of(method: str) -> Floats:
        setting, budget = {"lr": _STEP, "noise": 0.0}, Budget(Unit.ITERATIONS, _STEPS)
        return run_pack(task, METHODS[method], [setting], budget, range(1))[0].gaps[:, 0]

    convexity, low = min(_EIGENVALUES), odes.low_resolution()
    iterates = odes.strongly_convex_nag(task, start, _STEP, convexity, _STEPS)
    pairings = [
        ("NAG", gaps_of("nag"), [low, odes.second_high_resolution(_STEP)]),
        ("Rate matching", gaps_of("rate-matching"), [low, odes.first_high_resolution(_STEP)]),
        (
            "Perturbed rate matching",
            gaps_of("perturbed-rate-matching"),
            [low, odes.second_high_resolution(_STEP)],
        ),
        (
            "NAG for a known μ",
            task.gaps(iterates),
            [odes.strongly_convex(_STEP, convexity)],
        ),
    ]
    looks = looks_as_needed()
    charts, findings, energies = [], [], {}
    for title, gaps, models in pairings:
        series = [Series("iterates", times, gaps, looks["iterates"], Stroke.DOTS)]
        errors = []
        for ode in models:
            path = ode.integrate(task, start, start, times)
            series.append(Series(ode.name, times, path.gaps, looks[ode.name]))
            errors.append(f"{ode.name} {np.abs(np.log10(path.gaps / gaps)).mean():.2f}")
            energies[ode.name] = ode.lyapunov(task, path)
        charts.append(Chart(Axis("t = k√s"), Axis("gap f − f*", log=True), series, title=title))
        findings.append(f"{title}, mean distance in decades of gap: {'; '.join(errors)}.")
    lyapunov = [
        Series(name, times, values / values[0], looks[name]) for name, values in energies.items()
    ]
    share = Axis("share of the first value", log=True)
    charts.append(Chart(Axis("t"), share, lyapunov, title="Lyapunov functions"))
    grown = [
        name for name, values in energies.items() if (np.diff(values) > 1e-9 * values[0]).any()
    ]
    findings.append(f"Lyapunov functions that grow: {', '.join(grown) or 'none'}.")
    title = (
        f"The ODEs and their methods on f = (x₁² + {convexity} x₂²)/2, with the step s = {_STEP}"
    )
    return Figure(title, 3, charts, findings)
