"""An optode's profile, tested against the hat function of each vertex."""

from functools import cache

import numpy as np
from scipy import sparse

from .arrays import MeshArrays
from .surface import SurfacePoints, distances, facet_areas

_REACH = 5.0  # standard deviations
_FINEST = 32  # quadrature points along a facet's edge; a narrower profile is a point


def surface_profiles(arrays: MeshArrays, placed: SurfacePoints, widths: np.ndarray) -> sparse.csr_matrix:
    """A row for each optode: the surface integrals of its Gaussian, which sum to 1, against each hat."""
    facets = arrays.boundary_facets
    corners, centres, radii = arrays.boundary_spheres
    areas, columns, values = facet_areas(corners), [], []
    for point, facet, weights, width in zip(
        placed.points, placed.facets, placed.weights, widths, strict=True
    ):
        if width * _FINEST < 2 * radii[facet]:
            columns.append(facets[facet])
            values.append(weights)
            continue
        near = np.flatnonzero(distances(centres, point) < _REACH * width + radii)
        divisions = int(np.clip(np.ceil(3 * radii[near].max() / width), 2, 2 * _FINEST))
        hats, rule = facet_quadrature(arrays.dimension, divisions)
        squares = sum((axis @ hats.T) ** 2 for axis in (corners[near] - point).transpose(2, 0, 1))
        integrals = (np.exp(-squares / (2 * width**2)) * rule * areas[near, None]) @ hats
        columns.append(facets[near].ravel())
        values.append(integrals.ravel() / integrals.sum())
    rows = np.repeat(np.arange(len(columns)), [len(part) for part in columns])
    shape = (len(columns), len(arrays.points))
    return sparse.csr_matrix((np.concatenate(values), (rows, np.concatenate(columns))), shape=shape)


@cache
def facet_quadrature(corners: int, divisions: int) -> tuple[np.ndarray, np.ndarray]:
    """Barycentric points and weights of a Gauss rule on a segment, or collapsed on to a triangle."""
    nodes, weights = np.polynomial.legendre.leggauss(divisions + 1)
    s = (nodes + 1) / 2
    if corners == 2:
        return np.column_stack([s, 1 - s]), weights
    a, b = np.repeat(s, len(s)), np.tile(s, len(s))
    return np.column_stack([a, (1 - a) * b, (1 - a) * (1 - b)]), np.outer(weights, weights).ravel() * (1 - a)
