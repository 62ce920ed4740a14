import math

import numpy as np
import pytest

from nnag.methods.catalogue import METHODS
from nnag.methods.method import TaskFamily
from tuning.planning.coordinates import MIX, SIZE

ON_CONVEX = [name for name, method in METHODS.items() if method.space_on(TaskFamily.CONVEX_SUM)]


def some_settings(space, count=20):
    shares = np.random.default_rng(0).random((count, len(space.searched)))
    return [space.at(each) for each in shares.tolist()]


@pytest.mark.parametrize("name", ON_CONVEX)
def test_a_setting_comes_back_from_its_point(plan_of, name):
    plan = plan_of(methods=[name], budget={"passes": 30})
    coordinates = plan.coordinates(plan.spaces[0])
    for setting in some_settings(plan.spaces[0]):
        assert coordinates.setting(coordinates.point(setting)) == pytest.approx(setting)


@pytest.mark.parametrize("steps", [1, 2, 7, 50, 20_000])
@pytest.mark.parametrize("alpha", [0, 0.4, 1, 1.5])
def test_the_mean_step_is_that_of_a_literal_sum(steps, alpha):
    s = 0.3 / np.arange(1, steps + 1) ** alpha
    w = s * (np.cumsum(s) + 2 * 5 / 2) / 2  # at L = 4
    nnag = METHODS["nnag"].mean_step({"c": 0.3, "alpha": alpha, "beta": 5}, 4, steps)
    assert nnag == pytest.approx(w[steps // 10 :].mean(), rel=0.02)
    sgd = METHODS["sgd"].mean_step({"lr": 0.3, "decay": alpha}, 4, steps)
    assert sgd == pytest.approx(s[steps // 10 :].mean(), rel=0.02)


def test_scaling_c_and_beta_changes_the_size_alone(plan_of):
    plan = plan_of(methods=["nnag+sgd"])
    coordinates = plan.coordinates(plan.spaces[0])
    setting = {"c": 0.2, "alpha": 0.6, "beta": 3.0, "batch": 1}
    before, after = (coordinates.point(setting | {"c": 0.2 * m, "beta": 3 * m}) for m in (1, 5))
    assert after == pytest.approx(before | {SIZE: before[SIZE] + math.log(25)})


def test_a_point_beyond_a_hard_limit_gives_a_setting_at_it_with_the_same_size(plan_of):
    plan = plan_of(methods={"nnag+sgd": {"beta": {"low": 2, "high": 3}}})
    coordinates = plan.coordinates(plan.spaces[0])
    setting = coordinates.setting({SIZE: -3, "alpha": -1, MIX: 9})
    assert (setting["alpha"], setting["beta"]) == (0, 2)
    assert coordinates.point(setting)[SIZE] == pytest.approx(-3)


def test_a_users_rule_has_a_size_under_any_name(plan_of, tmp_path):
    code = tmp_path / "rules.py"
    code.write_text("def mine(k, L, fall, eta):\n    return 0, eta / k**fall, 0\n")
    entry = {"rule": f"{code}:mine", "fall": {"low": 0.1, "high": 1}}
    plan = plan_of(methods={"mine": entry | {"eta": {"low": 0.01, "high": 9, "log": True}}})
    coordinates = plan.coordinates(plan.spaces[0])
    assert coordinates.size_parameter == "eta"
    assert coordinates.without_user_code().size_parameter is None


def test_a_setting_at_which_a_users_rule_fails_still_has_a_place(plan_of, tmp_path):
    code = tmp_path / "rules.py"
    code.write_text(
        "import math\ndef mine(k, L, eta):\n    return 0 * math.sqrt(1 - eta), eta, 0\n"
    )
    entry = {"rule": f"{code}:mine", "eta": {"low": 0.001, "high": 10, "log": True}}
    plan = plan_of(methods={"mine": entry})
    coordinates = plan.coordinates(plan.spaces[0])
    for eta in (0.01, 5.0):
        setting = coordinates.setting({SIZE: math.log(eta)})
        assert setting["eta"] == pytest.approx(eta)
        assert coordinates.point(setting) == pytest.approx({SIZE: math.log(eta)})
