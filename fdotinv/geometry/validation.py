"""From raw arrays to a mesh that a PDE can be solved on, or the reason why they are none."""

from typing import Any

import numpy as np

from ..errors import InputError, figure, suggest
from .arrays import MM_PER_UNIT, MeshArrays, facet_keys

MAX_VERTICES = 20_000_000
MAX_CELLS = 120_000_000


class Disconnected(InputError):
    """A mesh of several parts."""


def check_size(source: object, *, vertices: float = 0, cells: float = 0) -> None:
    for count, limit, what in ((vertices, MAX_VERTICES, "vertices"), (cells, MAX_CELLS, "cells")):
        if count > limit:
            raise InputError(
                f"{source}: {figure(count)} {what} are over the limit of {limit:,}. "
                "Use a coarser mesh or, if the count is wrong, an undamaged file."
            )


def unsupported_cells(source: object, kind: str) -> InputError:
    return InputError(
        f"{source}: unsupported cell type: {kind}. Only triangles and tetrahedra can be used: "
        "mesh the body again with those."
    )


def whole_numbers(source: object, values: Any, what: str) -> np.ndarray:
    """``values`` as integers. MATLAB and text files hold them as floating-point numbers."""
    values = np.asarray(values)
    if values.dtype.kind not in "iub" and (
        values.dtype.kind != "f" or not np.all((np.abs(values) < 2.0**53) & (values == np.floor(values)))
    ):
        raise InputError(f"{source}: {what} must be whole numbers.")
    return values.astype(np.int64, copy=False)


def checked_mesh(
    points: Any, cells: Any, *, source: object = "mesh", units: str = "mm", **labels: Any
) -> MeshArrays:
    """A valid mesh in mm, from points in ``units`` and cells that count vertices from 0.

    ``source`` names the mesh in errors. ``labels`` are further fields of ``MeshArrays``.
    """
    if units not in MM_PER_UNIT:
        raise InputError(f"{source}: unknown units '{units}'. {suggest(str(units), MM_PER_UNIT)}")
    points, cells = np.asarray(points), whole_numbers(source, cells, "the vertex numbers of cells")
    if points.ndim != 2 or points.shape[1] not in (2, 3) or points.dtype.kind not in "iuf":
        raise InputError(
            f"{source}: each vertex needs 2 or 3 coordinates, but their shape is {points.shape}."
        )
    if cells.ndim != 2 or not cells.size:
        raise InputError(f"{source}: there are no cells. A mesh needs triangles or tetrahedra.")
    check_size(source, vertices=len(points), cells=len(cells))
    _check_numbers(source, points, cells)
    if cells.shape[1] not in (3, 4):
        cells = _corners(source, points, cells)
    points = _in_own_dimension(source, points.astype(float), cells) * MM_PER_UNIT[units]
    for name, count in (("cell_regions", len(cells)), ("vertex_regions", len(points))):
        if labels.get(name) is not None:
            labels[name] = whole_numbers(source, labels[name], "region labels").ravel()
            if len(labels[name]) != count:
                raise InputError(f"{source}: there are {len(labels[name])} region labels, not {count}.")
    arrays = MeshArrays(points, np.ascontiguousarray(cells, dtype=np.int32), units, **labels)
    _check_volumes(source, arrays)
    _check_overlaps(source, arrays)
    _check_connected(source, arrays)
    return arrays


def _check_numbers(source: object, points: np.ndarray, cells: np.ndarray) -> None:
    sound = np.abs(points, dtype=float) < 1e30
    if not sound.all():
        vertex = np.argmin(sound.all(axis=1)) + 1
        raise InputError(f"{source}: vertex {vertex} has a coordinate that is not a finite number.")
    if cells.min() < 0 or cells.max() >= len(points):
        cell = np.argmax(((cells < 0) | (cells >= len(points))).any(axis=1)) + 1
        raise InputError(
            f"{source}: cell {cell} refers to a vertex that is not among the {len(points)} there are. "
            "The list of vertices may be cut short, or numbered from another start."
        )


def _corners(source: object, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Of second-order cells, which list first those nodes that are on no cell's edge."""
    corners, nodes = (4, 10) if np.any(points[:, 2:] != points[0, 2:]) else (3, 6)
    if cells.shape[1] != nodes or np.isin(cells[:, corners:], cells[:, :corners]).any():
        raise unsupported_cells(source, f"{cells.shape[1]} nodes a cell")
    return cells[:, :corners]


def _in_own_dimension(source: object, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    dimension = cells.shape[1] - 1
    if points.shape[1] < dimension:
        raise unsupported_cells(source, "4 nodes a cell in a plane (quadrilaterals)")
    if points.shape[1] > dimension:
        extent = np.ptp(points[np.bincount(cells.ravel(), minlength=len(points)) > 0], axis=0)
        if extent[2] > 1e-7 * extent.max():
            raise InputError(
                f"{source}: this is a surface mesh only: triangles in space, and no tetrahedra. Mesh the "
                "volume inside it: 'fdotinv mesh' does so for STL and PLY, as does a size under [mesh]. "
                "In Gmsh, mesh in 3D and give the volume a physical group. "
                "A 2D mesh must lie in a plane of constant z."
            )
    return np.ascontiguousarray(points[:, :dimension])


def _check_volumes(source: object, arrays: MeshArrays) -> None:
    volumes = arrays.cell_volumes
    small = np.flatnonzero(volumes <= 1e-4 * volumes.mean())
    extents = np.ptp(arrays.points[arrays.cells[small]], axis=1).max(axis=1)
    flat = small[volumes[small] <= 1e-12 * extents**arrays.dimension]
    if len(flat):
        raise InputError(
            f"{source}: {len(flat)} of {len(volumes)} cells are degenerate (they have zero "
            f"{'area' if arrays.dimension == 2 else 'volume'}); the first is cell {flat[0] + 1}, "
            "counting from 1. Remove them or mesh the body again."
        )


def _check_overlaps(source: object, arrays: MeshArrays) -> None:
    facets = facet_keys(arrays.cells).ravel()
    facets.sort()
    if np.any(facets[2:] == facets[:-2]) or np.all(facets[::2][: len(facets) // 2] == facets[1::2]):
        raise InputError(
            f"{source}: cells overlap or are listed twice: more than two of them share a face. "
            "Remove the duplicates or mesh the body again."
        )


def _check_connected(source: object, arrays: MeshArrays) -> None:
    from scipy.sparse import csgraph, csr_array  # which are slow to import

    cells, count = arrays.cells, len(arrays.points)
    # A graph from each cell to its vertices is already in compressed form, and so needs no sorting.
    starts = np.arange(-count, len(cells) + 1, dtype=np.int32).clip(0) * np.int32(cells.shape[1])
    graph = csr_array((np.ones(cells.size), cells.ravel(), starts), shape=(count + len(cells),) * 2)
    sizes = np.bincount(csgraph.connected_components(graph, directed=False)[1][count:])
    if np.count_nonzero(sizes) > 1:
        raise Disconnected(
            f"{source}: the mesh has {np.count_nonzero(sizes)} disconnected parts; the largest has "
            f"{sizes.max()} of the {len(cells)} cells. Remove stray parts, and make regions that touch "
            "share their vertices (in Gmsh: BooleanFragments or Coherence)."
        )
