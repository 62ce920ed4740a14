import itertools

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from nnag.convex.linear_model import LinearModel, synthetic_data
from nnag.convex.losses.logistic import Logistic
from nnag.convex.quadratic import Quadratic
from nnag.theory import odes
from tests.nnag import literal

STEP, MU = 0.1, 0.05
ROOT, RATE = STEP**0.5, MU**0.5
TASKS = [
    Quadratic([1, 0.3, MU]),
    LinearModel(Logistic(), *synthetic_data(Logistic(), 50, 3, seed=0), l2=MU),
]
START = np.array([1.0, -2.0, 1.5])
# Each with the paper's second-order form: Ẍ + (damping + hessian ∇²f) Ẋ + force ∇f = 0.
ODES = [
    (odes.low_resolution(), lambda t: (3 / t, 0, 1)),
    (odes.first_high_resolution(STEP), lambda t: (3 / t, ROOT, 1 + ROOT / t)),
    (odes.second_high_resolution(STEP), lambda t: (3 / t, ROOT, 1 + 3 * ROOT / t)),
    (odes.strongly_convex(STEP, MU), lambda t: (2 * RATE, ROOT, 1 + RATE * ROOT)),
]


@pytest.mark.parametrize(("ode", "terms"), ODES)
def test_each_ode_is_the_papers(ode, terms):
    task, times = TASKS[0], np.linspace(1, 20, 50)

    def slope(t, state):
        x, velocity = np.split(state, 2)
        damping, hessian, force = terms(t)
        pull = (damping + hessian * task.eigenvalues) * velocity + force * task.eigenvalues * x
        return np.concatenate([velocity, -pull])

    start = np.concatenate([START, -terms(1)[1] * task.eigenvalues * START])
    expected = solve_ivp(slope, (1, 20), start, t_eval=times, rtol=1e-10, atol=1e-12).y[:3].T
    assert ode.integrate(task, START, START, times).x == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("task", TASKS)
@pytest.mark.parametrize("ode", [ode for ode, _ in ODES])
def test_the_lyapunov_functions_do_not_grow(ode, task):
    path = ode.integrate(task, START, -START, np.linspace(0.1, 40, 2000))
    energy = ode.lyapunov(task, path)
    assert np.diff(energy).max() < 1e-10 * energy[0]
    assert energy[-1] < 0.9 * energy[0]


@pytest.mark.parametrize("task", TASKS)
@pytest.mark.parametrize(
    ("method", "model"),
    [("nag", odes.second_high_resolution), ("rate-matching", odes.first_high_resolution)],
)
@pytest.mark.parametrize("step", [0.1, 0.01])
def test_the_high_resolution_ode_follows_its_method_more_closely(task, method, model, step):
    def gradient(x):
        return task.gradients(x[None])[0]

    steps = int(20 / step**0.5)
    times = np.arange(1, steps + 1) * step**0.5
    iterates = np.array(
        list(itertools.islice(literal.UPDATES[method](START, gradient, {"lr": step}, 1), steps))
    )
    high, low = (
        np.linalg.norm(ode.integrate(task, START, START, times).x - iterates, axis=1).mean()
        for ode in (model(step), odes.low_resolution())
    )
    assert high < low
