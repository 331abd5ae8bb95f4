import math
from collections import Counter
from dataclasses import replace
from itertools import combinations

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from tests.synthetic import box


@given(dimension=st.integers(2, 3), count=st.integers(1, 4), kept=st.integers(0, 10), seed=st.integers(0, 99))
def test_the_boundary_and_the_volumes_of_a_mesh_with_holes(dimension, count, kept, seed):
    whole = box([1] * dimension, [count] * dimension, jitter=0.1, seed=seed)
    draws = np.random.default_rng(seed).random(len(whole.cells))
    mesh = replace(whole, cells=whole.cells[draws <= max(kept / 10, draws.min())])
    uses = Counter(facet for cell in mesh.cells.tolist() for facet in combinations(sorted(cell), dimension))
    assert sorted(map(tuple, mesh.boundary_facets.tolist())) == sorted(f for f in uses if uses[f] == 1)

    corners = mesh.points[mesh.cells]
    volumes = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / math.factorial(dimension)
    np.testing.assert_allclose(mesh.cell_volumes, volumes)
    # By the divergence theorem, which holds only if the normals point outwards.
    flux = mesh.boundary_areas @ (mesh.boundary_spheres[1] * mesh.boundary_normals).sum(axis=1)
    np.testing.assert_allclose(flux, dimension * volumes.sum())
