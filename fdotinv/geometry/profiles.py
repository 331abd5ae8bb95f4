"""An optode's profile, tested against the hat function of each vertex."""

from collections.abc import Iterator
from functools import cache

import numpy as np
from scipy import sparse

from .arrays import MeshArrays
from .surface import SurfacePoints, distances

_REACH = 5.0  # standard deviations
_FINEST = 32  # quadrature points along a facet's edge; a narrower profile is a point


def surface_profiles(arrays: MeshArrays, placed: SurfacePoints, widths: np.ndarray) -> sparse.csr_matrix:
    """Return a row for each optode: the surface integrals of its Gaussian, of sum 1, against each hat."""
    columns, values = [], []
    for facets, hats, weights in gaussian_quadratures(arrays, placed, widths):
        columns.append(facets.ravel())
        values.append((weights @ hats).ravel())
    rows = np.repeat(np.arange(len(columns)), [len(part) for part in columns])
    shape = (len(columns), len(arrays.points))
    return sparse.csr_matrix((np.concatenate(values), (rows, np.concatenate(columns))), shape=shape)


def gaussian_quadratures(
    arrays: MeshArrays, placed: SurfacePoints, widths: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Yield, for each optode, a rule that averages over the surface with its Gaussian as the weight.

    A rule is the vertices of the facets within reach, the barycentric coordinates of the points that each
    facet has, and the weights by facet and point.
    """
    facets, (corners, centres, radii) = arrays.boundary_facets, arrays.boundary_spheres
    for point, facet, place, width in zip(placed.points, placed.facets, placed.weights, widths, strict=True):
        if width * _FINEST < 2 * radii[facet]:
            yield facets[[facet]], place[None], np.ones((1, 1))
            continue
        near = np.flatnonzero(distances(centres, point) < _REACH * width + radii)
        divisions = int(np.clip(np.ceil(3 * radii[near].max() / width), 2, 2 * _FINEST))
        hats, rule = facet_quadrature(arrays.dimension, divisions)
        squares = sum((axis @ hats.T) ** 2 for axis in (corners[near] - point).transpose(2, 0, 1))
        weights = np.exp(-squares / (2 * width**2)) * rule * arrays.boundary_areas[near, None]
        yield facets[near], hats, weights / weights.sum()


@cache
def facet_quadrature(corners: int, divisions: int) -> tuple[np.ndarray, np.ndarray]:
    """Barycentric points and weights of a Gauss rule on a segment, or collapsed on to a triangle."""
    nodes, weights = np.polynomial.legendre.leggauss(divisions + 1)
    s = (nodes + 1) / 2
    if corners == 2:
        return np.column_stack([s, 1 - s]), weights
    a, b = np.repeat(s, len(s)), np.tile(s, len(s))
    return np.column_stack([a, (1 - a) * b, (1 - a) * (1 - b)]), np.outer(weights, weights).ravel() * (1 - a)
