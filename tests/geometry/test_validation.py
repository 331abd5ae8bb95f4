import numpy as np
import pytest

from fdotinv import InputError
from fdotinv.geometry.validation import checked_mesh
from tests.samples import CUBE, SQUARE, TETRAHEDRA, TRIANGLES


def test_mixed_orientation_unused_vertices_and_a_flat_z_are_accepted():
    points = np.vstack([np.column_stack([SQUARE, np.full(5, 3)]), [50, 50, 50]])
    mesh = checked_mesh(points, TRIANGLES * 1.0, units="cm")
    assert mesh.points.shape == (6, 2)
    assert mesh.cell_volumes.sum() == 200**2


def test_a_thin_cell_is_not_degenerate():
    assert len(checked_mesh(np.vstack([SQUARE[:4], [0, -10 + 1e-6]]), TRIANGLES).cells) == 4


@pytest.mark.parametrize(
    ("points", "cells", "message"),
    [
        (CUBE, [*TETRAHEDRA, [0, 1, 2, 3]], "1 of 7 cells are degenerate.*cell 7"),
        (SQUARE, [*TRIANGLES, [1, 1, 2]], "degenerate"),
        (CUBE, TETRAHEDRA[:, :3], "surface mesh only"),
        ([*CUBE, *(CUBE + 30)], [*TETRAHEDRA, *(TETRAHEDRA + 8)], "2 disconnected parts"),
        (CUBE, [*TETRAHEDRA, TETRAHEDRA[2, ::-1]], "listed twice"),
        (CUBE, [range(8)], "unsupported cell type"),
        (CUBE, [[0, 1, 2, 4, 5, 6]], "6 nodes a cell"),
        (CUBE[:, :2], [range(6), range(2, 8)], "6 nodes a cell"),
        (SQUARE, [range(4)], "quadrilaterals"),
        (CUBE, TETRAHEDRA + 1, "cell 1 refers to a vertex"),
        (CUBE, TETRAHEDRA + 0.5, "whole numbers"),
        ([*SQUARE[:4], [0, np.nan]], TRIANGLES, "vertex 5"),
    ],
)
def test_the_cause_is_named(points, cells, message):
    with pytest.raises(InputError, match=f"body.msh: .*{message}"):
        checked_mesh(points, cells, source="body.msh")
