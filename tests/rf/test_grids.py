import numpy as np

from muf.rf import grids


def test_rounded_frequencies_match_but_neighbours_do_not():
    grid = np.array([1e9, 1e9 + 10, 2e9 / 3 * 4])
    assert grids.find(np.array([1e9, 1e9 + 5, 2.666667e9, 2.6667e9, 1.0]), grid).tolist() == [0, -1, 2, -1, -1]


def test_bands_are_named_by_their_ends():
    grid = np.arange(1, 9) * 1e9
    assert grids.bands(grid, np.array([1, 1, 0, 1, 0, 0, 1, 1], bool)) == "1 GHz to 2 GHz, 4 GHz, 7 GHz to 8 GHz"
    assert grids.bands(grid, np.array([1, 1, 0, 1, 0, 0, 1, 1], bool), 2) == "parts of 1 GHz to 4 GHz, 7 GHz to 8 GHz"


def test_a_fine_sweep_is_not_one_rounded_frequency():
    sweep = 28e9 + 1e4 * np.arange(50)
    assert grids.cluster(np.r_[sweep, 1e9 + 300, 1e9]).tolist() == [*sweep, 1e9, 1e9]
