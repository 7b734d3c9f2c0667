import math

import pytest

from dvn_tf.spec.accuracy import interval


@pytest.mark.parametrize(
    ("right", "count", "expected"),
    [(81, 263, (0.2553, 0.3662)), (15, 148, (0.0624, 0.1605)), (0, 20, (0, 0.1611))],
)
def test_the_interval_is_wilsons(right, count, expected):
    assert interval(right / count, count) == pytest.approx(expected, abs=5e-5)


@pytest.mark.parametrize("truth", [0.5, 0.67, 0.85, 0.95])
def test_it_covers_the_truth_about_95_times_in_100(truth):
    bounds = (interval(right / 60, 60) for right in range(61))
    covered = sum(
        math.comb(60, right) * truth**right * (1 - truth) ** (60 - right)
        for right, (low, high) in enumerate(bounds)
        if low <= truth <= high
    )
    assert 0.93 < covered < 0.975
