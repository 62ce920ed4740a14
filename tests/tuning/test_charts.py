"""What keeps the report's charts small, true to their numbers, and safe to put in a page."""

import numpy as np
import pytest

from tuning.report.charts.style import compact, line, new_figure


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
