import numpy as np
import pytest

from fdotinv.fem.backend import fd
from fdotinv.fem.domain import Domain
from fdotinv.fem.row_matrix import RowMatrix
from tests.synthetic import box


@pytest.mark.parametrize("dimension", [2, 3])
def test_both_assemblies_multiply_complex_columns_as_the_dense_matrix_does(dimension):
    mesh = Domain.from_arrays(box([1] * dimension, [2] * dimension)).mesh
    space, x = fd.FunctionSpace(mesh, "CG", 2), fd.SpatialCoordinate(mesh)[0]

    def form(u, v):
        return (1 + x) * fd.inner(fd.grad(u), fd.grad(v)) * fd.dx + x * u * v * fd.ds

    bilinear = form(fd.TrialFunction(space), fd.TestFunction(space))
    columns = (np.random.default_rng(0).random((3, space.dim(), 2)) @ [1, 1j]).T
    expected = fd.assemble(bilinear).petscmat[:, :] @ columns
    np.testing.assert_allclose(RowMatrix.of(bilinear) @ columns, expected, atol=1e-12)
    np.testing.assert_allclose(RowMatrix.by_cells(form, space, float) @ columns, expected, atol=1e-12)
    np.testing.assert_allclose(RowMatrix.by_cells(form, space, np.float32) @ columns, expected, atol=1e-5)
