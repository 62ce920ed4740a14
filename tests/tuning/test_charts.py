"""What keeps the report's charts small, true to their numbers, and safe to put in a page."""

import itertools

import numpy as np
import pytest

from tuning.report import COLOURS
from tuning.report.charts.style import compact, line, method_line, new_figure
from tuning.report.looks import nth_look

# What becomes of linear RGB without each kind of cone, from Machado, Oliveira and Fernandes (2009).
SIGHTS = {
    "full colour": np.eye(3),
    "no red": [[0.152, 1.053, -0.205], [0.115, 0.786, 0.099], [-0.004, -0.048, 1.052]],
    "no green": [[0.367, 0.861, -0.228], [0.280, 0.673, 0.047], [-0.012, 0.043, 0.969]],
    "no blue": [[1.256, -0.077, -0.179], [-0.078, 0.931, 0.148], [0.005, 0.691, 0.304]],
}


def oklab(colour, sight):
    """The colour's place in a space where 0.02 is about the least distance that is noticed."""
    rgb = np.array(list(bytes.fromhex(colour[1:]))) / 255
    linear = np.where(rgb <= 0.04045, rgb / 12.92, ((rgb + 0.055) / 1.055) ** 2.4)
    to_cones = [[0.4122, 0.5363, 0.0514], [0.2119, 0.6807, 0.1074], [0.0883, 0.2817, 0.63]]
    to_lab = [[0.2105, 0.7936, -0.0041], [1.978, -2.4286, 0.4506], [0.0259, 0.7828, -0.8087]]
    return to_lab @ np.cbrt(to_cones @ np.clip(sight @ linear, 0, 1))


@pytest.mark.parametrize("sight", SIGHTS)
def test_any_two_colours_are_far_apart(sight):
    places = [oklab(colour, SIGHTS[sight]) for colour in COLOURS]
    least = min(np.linalg.norm(one - other) for one, other in itertools.combinations(places, 2))
    assert least > (0.14 if sight == "full colour" else 0.09)


def test_methods_differ_in_more_than_colour():
    lines = [method_line("", [1], [1.0], nth_look(number)) for number in range(308)]
    looks = [(each.line.color, each.line.dash, each.marker.symbol) for each in lines]
    assert len(set(looks)) == 308
    assert len({look[1:] for look in looks[:28]}) == 28


def test_a_chart_does_not_carry_plotlys_default_template():
    assert len(new_figure().to_json()) < 500


def test_ordinary_numbers_take_four_bytes_and_overflows_leave_a_gap():
    found = compact([0.123456, 0, -2.5, np.inf, np.nan])
    assert found.dtype == np.float32
    assert found.tolist() == pytest.approx([0.1235, 0, -2.5, np.nan, np.nan], nan_ok=True)


@pytest.mark.parametrize("values", [[1e-200, 1.0], [1.0, 1e200], [1, 123_456_789], []])
def test_extreme_values_and_step_numbers_are_kept(values):
    assert compact(values).tolist() == values


def test_no_text_in_a_chart_can_end_the_script_that_holds_it():
    figure = new_figure().add_trace(line("</script><!--", [1], [1.0], "#000000"))
    assert "<" not in figure.update_layout(title="</script>").to_json()
