"""A mesh of the same body with cells about twice as wide, for any mesh of triangles or tetrahedra.

Evenly spread vertices are kept, corners and ridges first, and are triangulated anew. Grading is preserved.
"""

import numpy as np
from scipy.spatial import Delaunay, QhullError

from ..errors import InputError
from .arrays import MeshArrays
from .neighbours import component_labels, point_tree
from .smoothing import cell_quality, smoothed
from .transfer import interpolation_matrix

_SEPARATION = 1.55  # of the kept vertices, in local cell widths; their mean distance is then about 2
_SHARP = 0.04  # the spread of the normals round a vertex where the surface bends by some 25 degrees
_JIGGLE = 0.15  # of the way to a neighbour, since a regular grid has no unique triangulation
_SLIVER = 0.2
_VOLUME_TOLERANCE = 0.2


def coarsened(arrays: MeshArrays) -> MeshArrays:
    """The coarser mesh, with the labels and vertex values of ``arrays``. It is the same on every rank."""
    rng = np.random.default_rng(0)
    freedom = _freedom(arrays)
    kept = _spread_vertices(arrays, freedom, rng)
    points, inner = _jiggled(arrays, freedom, rng)[kept], freedom[kept] == arrays.dimension
    try:
        cells = _triangulated(arrays, points, inner)
        points = smoothed(points, cells, inner)
    except (QhullError, ValueError):
        raise _too_coarse(arrays) from None
    used, cells = np.unique(cells, return_inverse=True)
    coarse = MeshArrays(points[used], cells, arrays.units)
    if abs(coarse.cell_volumes.sum() / arrays.cell_volumes.sum() - 1) > _VOLUME_TOLERANCE:
        raise _too_coarse(arrays)
    _copy_labels(arrays, coarse, kept[used])
    return coarse


def _too_coarse(arrays: MeshArrays) -> InputError:
    return InputError(
        f"A mesh of {np.count_nonzero(arrays.used)} vertices cannot be coarsened and keep the body's shape. "
        "Use fewer levels."
    )


def _freedom(arrays: MeshArrays) -> np.ndarray:
    """The dimension of the feature that each vertex lies on: 0 for a corner, and the mesh's own inside."""
    d, facets, normals = arrays.dimension, arrays.boundary_facets, arrays.boundary_normals
    spread = np.zeros((len(arrays.points), d, d))
    np.add.at(spread, facets, (normals[:, :, None] * normals[:, None, :])[:, None])
    surface = np.unique(facets)
    eigenvalues = np.linalg.eigvalsh(spread[surface])
    freedom = np.full(len(arrays.points), d)
    freedom[surface] -= (eigenvalues > _SHARP * eigenvalues[:, -1:]).sum(axis=1)
    return freedom


def _spread_vertices(arrays: MeshArrays, freedom: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    count, radii = len(arrays.points), _SEPARATION * arrays.vertex_spacings
    tree, free, kept = point_tree(arrays.points), arrays.used.copy(), []
    for vertex in np.lexsort((rng.random(count), freedom)).tolist():
        if free[vertex]:
            kept.append(vertex)
            free[tree.query_ball_point(arrays.points[vertex], radii[vertex])] = False
    return np.sort(kept)


def _jiggled(arrays: MeshArrays, freedom: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Each vertex moved a little within one of its cells or boundary facets. Sharp features stay."""
    points = arrays.points.copy()
    for simplices in (arrays.cells, arrays.boundary_facets):
        owner = np.zeros(len(points), dtype=int)
        owner[simplices] = np.arange(len(simplices))[:, None]
        moving = np.flatnonzero(freedom == simplices.shape[1] - 1)
        weights = rng.dirichlet(np.ones(simplices.shape[1]), len(moving))
        goals = np.einsum("nk,nkd->nd", weights, arrays.points[simplices[owner[moving]]])
        points[moving] += _JIGGLE * (goals - points[moving])
    return points


def _triangulated(arrays: MeshArrays, points: np.ndarray, inner: np.ndarray) -> np.ndarray:
    """The Delaunay cells that lie in the body, without the slivers on its surface, in one piece."""
    delaunay = Delaunay(points - points.mean(axis=0))
    cells, neighbours = delaunay.simplices, delaunay.neighbors
    quality, outer = cell_quality(points, cells), ~inner[cells].any(axis=1)
    keep = np.append(quality > 1e-4, False)  # the last stands for the outside, whose number is -1

    def peel_slivers() -> None:
        while (peeled := keep[:-1] & outer & (quality < _SLIVER) & ~keep[neighbours].all(axis=1)).any():
            keep[:-1] &= ~peeled

    peel_slivers()  # which spares the search for most of the cells that lie outside
    tested = np.flatnonzero(keep[:-1] & outer)
    centres = points[cells[tested]].mean(axis=1)
    away = np.linalg.norm(interpolation_matrix(arrays, centres) @ arrays.points - centres, axis=1)
    keep[tested] = away < 1e-6 * arrays.spacing
    peel_slivers()
    rows, sides = np.nonzero(keep[:-1, None] & keep[neighbours])
    pieces = component_labels(len(cells), rows, neighbours[rows, sides])
    return cells[pieces == np.bincount(pieces[keep[:-1]]).argmax()]


def _copy_labels(fine: MeshArrays, coarse: MeshArrays, origins: np.ndarray) -> None:
    coarse.region_names = dict(fine.region_names)
    coarse.point_data = {name: values[origins] for name, values in fine.point_data.items()}
    if fine.vertex_regions is not None:
        coarse.vertex_regions = fine.vertex_regions[origins]
    if fine.cell_regions is not None:
        coarse.cell_regions = fine.cell_regions[fine.cell_tree.query(coarse.cell_centres)[1]]
    if fine.tagged_facets is not None and fine.facet_tags is not None:
        tags: dict[tuple[int, ...], list[int]] = {}
        for facet, tag in zip(np.sort(fine.tagged_facets).tolist(), fine.facet_tags.tolist(), strict=True):
            tags.setdefault(tuple(facet), []).append(tag)
        nearest = point_tree(fine.boundary_spheres[1]).query(coarse.boundary_spheres[1])[1]
        beneath = np.sort(fine.boundary_facets[nearest])
        found = [tags.get(tuple(facet), []) for facet in beneath.tolist()]
        coarse.tagged_facets = coarse.boundary_facets.repeat([len(own) for own in found], axis=0)
        coarse.facet_tags = np.array([tag for own in found for tag in own], dtype=int)
