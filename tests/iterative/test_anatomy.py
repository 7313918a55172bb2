"""Iterative images of a real head, compared with the truth and with FBP."""

import pytest

import anatomy


@pytest.mark.parametrize(
    ("bins", "photons", "limit"),
    [
        (1, 3e4, 9),
        (1, 3e6, 3.4),
        pytest.param(4, 3e4, 9, marks=pytest.mark.slow),
        pytest.param(4, 3e5, 4.5, marks=pytest.mark.slow),
        pytest.param(4, 3e6, 3.4, marks=pytest.mark.slow),
    ],
)
def test_the_brain_keeps_its_texture_with_less_error_than_fbp(bins, photons, limit):
    head = anatomy.head()
    fbp, (brain, whole, flat) = (head.score(x, bins) for x in anatomy.images(head, bins, photons))
    assert brain <= min(limit, fbp[0])
    assert whole <= fbp[1]
    assert flat <= 0.15
