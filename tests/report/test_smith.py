import numpy as np
import pytest

from muf.report.smith import magnification


@pytest.mark.parametrize(("size", "factor"), [(0.1, 1), (0.002, 20), (7e-6, 5000), (0, 1), (np.nan, 1)])
def test_only_ellipses_too_small_to_see_are_magnified(size, factor):
    assert magnification(np.full(3, size, float), 1.0) == factor
