from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial import Delaunay

from fdotinv.errors import InputError
from fdotinv.geometry.arrays import MeshArrays
from fdotinv.geometry.coarsening import coarsened
from fdotinv.geometry.shapes import layered_cylinder
from fdotinv.geometry.smoothing import cell_quality
from fdotinv.geometry.validation import checked_mesh


def square(count, warp=lambda x: x):
    axis = warp(np.linspace(0, 1, count))
    points = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    return MeshArrays(points, Delaunay(points).simplices)


def without(arrays, removed):
    return replace(arrays, cells=arrays.cells[~removed(*arrays.points[arrays.cells].mean(axis=1).T)])


def surface(arrays):
    corners = arrays.points[arrays.boundary_facets]
    edges = corners[:, 1:] - corners[:, :1]
    return np.sqrt(np.linalg.det(edges @ edges.swapaxes(1, 2))).sum()


BODIES = {
    "frame": lambda: without(square(31), lambda x, y: (abs(x - 0.5) < 0.2) & (abs(y - 0.5) < 0.2)),
    "cylinder": lambda: layered_cylinder(10, 15, 1.5),
    "stepped cylinder": lambda: without(layered_cylinder(10, 15, 1.5), lambda x, y, z: (z > 0) & (x > 0)),
}


@pytest.mark.parametrize("body", BODIES)
def test_the_shape_stays_and_the_cells_double(body):
    fine = BODIES[body]()
    coarse = coarsened(fine)
    checked_mesh(coarse.points, coarse.cells, source=body)
    assert coarse.spacing / fine.spacing == pytest.approx(2, abs=0.35)
    assert coarse.cell_volumes.sum() == pytest.approx(fine.cell_volumes.sum(), rel=0.04)
    assert surface(coarse) == pytest.approx(surface(fine), rel=0.1)
    assert np.quantile(cell_quality(coarse.points, coarse.cells), 0.02) > 0.25


def test_grading_and_labels_carry_over():
    fine = square(41, lambda x: (np.exp(2 * x) - 1) / (np.exp(2) - 1))
    fine.cell_regions = (fine.points[fine.cells].mean(axis=1)[:, 0] > 0.5).astype(int)
    fine.tagged_facets = fine.boundary_facets[(fine.points[fine.boundary_facets][..., 1] == 0).all(axis=1)]
    fine.facet_tags = np.full(len(fine.tagged_facets), 7)
    coarse = coarsened(fine)
    x, y = coarse.points[coarse.cells].mean(axis=1).T
    assert coarse.cell_volumes[x + y > 1.4].mean() > 8 * coarse.cell_volumes[x + y < 0.2].mean()
    assert np.array_equal(coarse.cell_regions[abs(x - 0.5) > 0.05], x[abs(x - 0.5) > 0.05] > 0.5)
    assert set(coarse.facet_tags) == {7}
    assert np.ptp(coarse.points[coarse.tagged_facets], axis=1).sum(axis=0) == pytest.approx([1, 0])


def test_a_mesh_with_nothing_to_spare_is_refused():
    with pytest.raises(InputError, match="fewer levels"):
        coarsened(square(2))
