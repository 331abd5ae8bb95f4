import numpy as np

from fdotinv.geometry.layouts import grid, rings


def test_rings_run_anticlockwise_one_after_another():
    expected = [[0, 2, -1], [-2, 0, -1], [0, -2, -1], [2, 0, -1], [0, 2, 3]]
    np.testing.assert_allclose(rings(2, 4, [-1, 3], start_angle=90)[:5], expected, atol=1e-12)


def test_a_grid_spans_the_axes_along_which_its_corners_differ():
    assert grid([0, 5, 0], [4, 5, 1], [3, 2]).tolist() == [[x, 5, z] for z in (0, 1) for x in (0, 2, 4)]
