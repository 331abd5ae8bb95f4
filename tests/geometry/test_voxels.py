import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import LinearNDInterpolator
from scipy.spatial import Delaunay

from fdotinv.geometry.arrays import MeshArrays
from fdotinv.geometry.voxels import Grid, rasterise
from tests.synthetic import box


def centres(grid):
    return grid.origin + grid.voxel * np.stack(np.indices(grid.shape), axis=-1)


@settings(derandomize=True, deadline=None, max_examples=20, database=None)
@given(st.sampled_from([2, 3]), st.integers(5, 80), st.floats(0.04, 0.6), st.integers(0, 1000))
def test_agrees_with_scipy_inside_and_outside(dimension, count, voxel, seed):
    rng = np.random.default_rng(seed)
    triangulation = Delaunay(rng.random((count, dimension)) + 500)
    mesh, values = MeshArrays(triangulation.points, triangulation.simplices), rng.random(count)
    whole = Grid.around(mesh, voxel)
    for grid in (whole, whole.plane(1, 500.4)):
        expected = LinearNDInterpolator(triangulation, values)(centres(grid))
        np.testing.assert_allclose(rasterise(mesh, grid, [values])[0], expected, atol=1e-6)


@pytest.mark.parametrize(("counts", "voxel"), [((1, 1, 1), 0.2), ((4, 4, 4), 2.0), ((18, 18, 18), 1.0)])
def test_voxels_on_faces_leave_no_holes_whatever_the_size_of_the_cells(counts, voxel):
    mesh = box((8, 8, 8), counts)
    grid = Grid(np.zeros(3), voxel, (round(8 / voxel) + 1,) * 3)
    np.testing.assert_allclose(
        rasterise(mesh, grid, [mesh.points @ [1, 2, 3]])[0], centres(grid) @ [1, 2, 3], atol=1e-5
    )


def test_the_grid_ignores_unused_vertices():
    mesh = box((8, 4), (2, 2))
    grid = Grid.around(MeshArrays(np.vstack([mesh.points, [1e6, 1e6]]), mesh.cells), 1.0)
    assert grid.shape == (8, 4)
    np.testing.assert_allclose(grid.origin, [0.5, 0.5])
