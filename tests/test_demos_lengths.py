"""The demos on localization lengths, at small sizes."""

import pytest
from test_demos import demo  # noqa: F401


def test_localization_length(demo):  # noqa: F811
    from_states, from_transfer = demo(1500, 3, 2.5)
    assert from_states == pytest.approx(from_transfer, rel=0.2)


def test_mobility_edge(demo):  # noqa: F811
    thin, thick = demo(1000, (3, 6), (18, 26))
    assert thick[0] < 0.8 * thin[0] and thick[1] > 1.2 * thin[1]
