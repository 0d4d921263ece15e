import numpy as np
import pytest
from matplotlib.figure import Figure

from muf.report import plots


@pytest.fixture
def ax():
    return Figure().add_subplot()


def test_a_band_does_not_smear_across_a_wrap(ax):
    x = np.arange(100.0)
    degrees = (180 - 10 * x) % 360 - 180
    x, _, low, high = plots.on_one_turn(x, degrees, degrees - 2, degrees + 2)
    plots.band(ax, x, low, high, "k")
    pieces = ax.collections[0].get_paths()
    assert len(pieces) == 4
    assert max(np.abs(np.diff(piece.vertices[:, 1])).max() for piece in pieces) <= 14


def test_a_phase_that_hovers_about_180_degrees_is_one_curve():
    degrees = np.array([179.0, -179, 178, -178])
    _, shown, low, _ = plots.on_one_turn(np.arange(4.0), degrees, degrees - 1, degrees + 1)
    assert shown.tolist() == [179, 181, 178, 182]
    assert (shown - low).tolist() == [1] * 4


def test_a_point_between_gaps_is_still_drawn(ax):
    y = np.ones(50)
    y[[9, 11]] = -np.inf, np.nan
    plots.curve(ax, np.arange(50.0), y, "k")
    assert np.unique(ax.lines[-1].get_xdata()[:2]).tolist() == [10]


def test_shading_covers_the_chosen_points_alone(ax):
    plots.shade(ax, np.arange(6.0), np.array([1, 0, 0, 1, 1, 0], bool))
    spans = [(path.vertices[:, 0].min(), path.vertices[:, 0].max()) for path in ax.collections[0].get_paths()]
    assert spans == [(0, 0.5), (2.5, 4.5)]


def test_one_wide_interval_does_not_hide_the_others(ax):
    assert plots.deviation_scale(ax, [np.array([*[0.002] * 9, 30])])
    heights = (ax.transData + ax.transAxes.inverted()).transform([(0, 0.002), (0, 30)])[:, 1]
    assert 0.6 < heights[0] < heights[1] < 1


def test_a_histogram_counts_the_samples_beyond_its_axis(ax):
    deviations = np.append(np.random.default_rng(0).normal(size=999), 1e6)
    assert plots.histogram(ax, deviations, 1.0, [-2, 2], [-2, 2]) == 1
    counts, edges, _ = ax.patches[0].get_data()
    x, y = ax.lines[0].get_data()
    assert np.trapezoid(y, x) == pytest.approx((counts * np.diff(edges)).sum(), rel=0.01)
