"""Piecewise linear fields evaluated at points: for point optodes, and between meshes."""

from typing import Any

import numpy as np
from scipy import sparse

from ..errors import InputError
from .arrays import MeshArrays
from .surface import nearest_in_simplices

_CHUNK = 20_000


def interpolation_matrix(arrays: MeshArrays, points: np.ndarray) -> sparse.csr_matrix:
    """The matrix that takes vertex values, in the file's order, to values at ``points``.

    A point outside the mesh gets the value at the nearest point of a nearby cell.
    """
    points = np.asarray(points, dtype=float)
    cells = np.empty(len(points), dtype=int)
    weights = np.empty((len(points), arrays.dimension + 1))
    for start in range(0, len(points), _CHUNK):
        chunk = slice(start, start + _CHUNK)
        cells[chunk], weights[chunk] = _locate(arrays, points[chunk])
    offsets = np.arange(len(points) + 1) * weights.shape[1]
    shape = (len(points), len(arrays.points))
    return sparse.csr_matrix((weights.ravel(), arrays.cells[cells].ravel(), offsets), shape=shape)


def sampling_matrix(arrays: MeshArrays, points: Any, what: str) -> sparse.csr_matrix:
    """The same for a user's points, which must lie in the body."""
    points = checked_points(points, arrays.dimension, what)
    matrix = interpolation_matrix(arrays, points)
    outside = np.linalg.norm(matrix @ arrays.points - points, axis=1)
    if outside[worst := outside.argmax()] > arrays.spacing:
        raise InputError(
            f"{what}: point {worst + 1} lies {outside[worst]:.3g} mm outside the mesh, at "
            f"{points[worst].tolist()}. Check that they have the same units and origin."
        )
    return matrix


def checked_points(points: Any, dimension: int, what: str) -> np.ndarray:
    points = np.atleast_2d(np.asarray(points, dtype=float))
    if points.shape[1:] != (dimension,) or not len(points) or not np.isfinite(points).all():
        raise InputError(
            f"{what} must be rows of {dimension} finite coordinates; its shape is {points.shape}."
        )
    return points


def _locate(arrays: MeshArrays, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    cells = np.zeros(len(points), dtype=int)
    weights = np.zeros((len(points), arrays.dimension + 1))
    pending = np.arange(len(points))
    for neighbours in (1, 4, 24, 160):
        ranks = np.arange(1, min(neighbours, len(arrays.cells)) + 1)
        nearby = arrays.cell_tree.query(points[pending], k=ranks)[1]
        trial = _barycentric(arrays.points[arrays.cells[nearby]], points[pending, None])
        best = trial.min(axis=2).argmax(axis=1)
        rows = np.arange(len(pending))
        cells[pending], weights[pending] = nearby[rows, best], trial[rows, best]
        pending = pending[weights[pending].min(axis=1) < -1e-9]
        if not len(pending):
            return cells, weights
    weights[pending] = nearest_in_simplices(arrays.points[arrays.cells[cells[pending]]], points[pending])[0]
    return cells, weights


def _barycentric(corners: np.ndarray, points: np.ndarray) -> np.ndarray:
    edges = corners[..., 1:, :] - corners[..., :1, :]
    along = np.linalg.solve(edges.swapaxes(-1, -2), (points - corners[..., 0, :])[..., None])[..., 0]
    return np.concatenate([1 - along.sum(axis=-1, keepdims=True), along], axis=-1)
