"""A few draws of the reliability benchmark, so that it stays in working order."""

import combinations
import pytest

import fdloc


def first_small_draw(task):
    draws = map(combinations.draw, range(1000))
    return next(
        each
        for each in draws
        if each.task == task and each.count <= 12 and each.shape == "line" and each.tol >= 1e-8
    )


@pytest.mark.parametrize("task", combinations.TASKS)
def test_a_draw_of_each_task_is_right(task):
    _, fault = combinations.judge(first_small_draw(task))
    assert fault is None


def test_a_count_decides_where_the_probe_cannot():
    """A hundred states of a spectrum with deep wells, where conjugate gradients stall."""
    _, fault = combinations.judge(combinations.isotropic_draw(309))
    assert fault is None


def test_a_tolerance_below_the_last_digit_is_refused_in_the_name_of_rounding():
    with pytest.raises(fdloc.ConvergenceError, match="rounding"):
        combinations.judge(combinations.isotropic_draw(635))
