"""What keeps the report's charts small, true to their numbers, and safe to put in a page."""

import itertools

import numpy as np
import pytest

from tuning.report.charts.chart import Axis, Chart, Mark, Series, Stroke
from tuning.report.charts.interactive import as_figure, compact, new_figure
from tuning.report.charts.looks import COLOURS, nth_look
from tuning.report.pictures.canvas import draw, new_canvas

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
    series = [Series("", [1], [1.0], nth_look(number)) for number in range(308)]
    lines = as_figure(Chart(Axis(""), Axis(""), series)).data
    looks = [(each.line.color, each.line.dash, each.marker.symbol) for each in lines]
    assert len(set(looks)) == 308
    assert len({look[1:] for look in looks[:28]}) == 28


@pytest.mark.parametrize("stroke", Stroke)
def test_both_renderers_show_what_is_described(stroke):
    x, y = [1, 10, 100], [8.0, 4.0, 2.0]
    series = Series("a", x, y, nth_look(1), stroke, band=([4.0, 2.0, 1.0], [16.0, 8.0, 4.0]))
    gap = Axis("gap", log=True, view=(0.1, 100))
    chart = Chart(Axis("k", log=True), gap, [series], [Mark(10, "k0 = 10", "#000000")])

    figure = as_figure(chart)
    low, high, curve = figure.data
    assert (list(curve.x), list(curve.y), curve.line.color) == (x, y, COLOURS[1])
    assert (list(low.y), list(high.y)) == series.band
    assert (figure.layout.yaxis.type, figure.layout.yaxis.range) == ("log", (-1, 2))
    assert [(label.text, label.x) for label in figure.layout.annotations] == [("k0 = 10", 1)]

    axes = new_canvas("", "", 3).subplots()
    draw(axes, chart)
    line, upright = axes.lines
    assert pytest.approx(np.array([x, y])) == 10 ** line.get_xydata().T
    assert (line.get_color(), axes.get_ylim(), upright.get_xdata()[0]) == (COLOURS[1], (-1, 2), 1)
    edge = 10 ** axes.collections[0].get_paths()[0].vertices[:, 1]
    assert (edge.min(), edge.max()) == pytest.approx((1, 16))
    assert (line.get_linestyle() == "None") == ("lines" not in curve.mode)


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
    series = Series("</script><!--", [1], [1.0], nth_look(0))
    figure = as_figure(Chart(Axis(""), Axis(""), [series]))
    assert "<" not in figure.update_layout(title="</script>").to_json()
