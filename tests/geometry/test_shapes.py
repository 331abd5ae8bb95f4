import numpy as np
import pytest

from fdotinv import InputError
from fdotinv.geometry import shapes


@pytest.mark.parametrize(
    ("make", "arguments", "extent", "volume"),
    [
        (shapes.cylinder, (10, 8), [20, 20, 8], 800 * np.pi),
        (shapes.layered_cylinder, (10, 8), [20, 20, 8], 800 * np.pi),
        (shapes.disc, (10,), [20, 20], 100 * np.pi),
        (shapes.slab, ([12, 8, 6],), [12, 8, 6], 576),
        (shapes.slab, ([12, 8],), [12, 8], 96),
    ],
)
def test_shapes_are_centred_repeatable_and_of_the_right_volume(make, arguments, extent, volume):
    pytest.importorskip("gmsh")
    mesh = make(*arguments, 2)
    np.testing.assert_allclose(
        [-mesh.points.min(axis=0), mesh.points.max(axis=0)], [np.divide(extent, 2)] * 2, 0.01
    )
    assert mesh.cell_volumes.sum() == pytest.approx(volume, rel=0.01)
    assert 1.5 < mesh.spacing < 2.8
    np.testing.assert_array_equal(make(*arguments, 2).cells, mesh.cells)


def test_layers_of_prisms_leave_no_inner_boundary():
    mesh = shapes.layered_cylinder(10, 8, 2)
    x, y, z = mesh.points[mesh.boundary_facets].transpose(2, 0, 1)
    assert np.all(np.isclose(np.hypot(x, y), 10).all(axis=1) | np.isclose(abs(z), 4).all(axis=1))


@pytest.mark.parametrize(("size", "message"), [(1e-3, "over the limit"), (50, "do not fit"), (0, "positive")])
def test_absurd_sizes_are_refused(size, message):
    with pytest.raises(InputError, match=message):
        shapes.cylinder(10, 8, size)
