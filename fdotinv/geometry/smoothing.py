"""Better cells by moving vertices. A sliver is as stiff as a crack is soft, and Delaunay leaves some."""

import math
from itertools import product

import numpy as np

_STEPS = np.geomspace(0.15, 0.02, 12)  # of the local edge length


def volume_gradients(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For ``corners[cell, corner, axis]``, the signed volumes and their gradients at each corner."""
    edges = corners[:, 1:] - corners[:, :1]
    gradients = np.empty_like(corners)
    if corners.shape[2] == 2:
        gradients[:, 1:] = edges[:, ::-1, ::-1] * [[0.5, -0.5], [-0.5, 0.5]]
    else:
        for k, axis in product(range(3), repeat=2):  # a cross product, in whatever layout the corners have
            (a, b), (i, j) = (edges[:, k - 2], edges[:, k - 1]), (axis - 2, axis - 1)
            gradients[:, k + 1, axis] = (a[:, i] * b[:, j] - a[:, j] * b[:, i]) / 6
    gradients[:, 0] = -gradients[:, 1:].sum(axis=1)
    return np.einsum("ca,ca->c", gradients[:, 1], edges[:, 0]), gradients


def corners_of(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Return ``points[cells]`` with the cells side by side in memory, on which NumPy is far faster."""
    return points.T.take(cells.T, axis=1).T


def cell_quality(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The mean ratio: 1 for a regular cell and 0 for a flat one."""
    d, corners = points.shape[1], corners_of(points, cells)
    determinants = math.factorial(d) * volume_gradients(corners)[0]
    return d * (np.abs(determinants) / (d + 1) ** 0.5) ** (2 / d) / corners.var(axis=1).sum(axis=1) / (d + 1)


def smoothed(points: np.ndarray, cells: np.ndarray, movable: np.ndarray) -> np.ndarray:
    """The points after a descent on the cells' squared inverse quality. No cell turns inside out."""
    d, cells = points.shape[1], np.asfortranarray(cells)
    ends = cells.ravel("F")
    shares = np.bincount(ends, minlength=len(points)).clip(1)
    volumes, slopes = volume_gradients(corners := corners_of(points, cells))
    for step in _STEPS:
        offsets = corners - corners.mean(axis=1, keepdims=True)
        squares, before = (offsets**2).sum(axis=(1, 2)), volumes
        weights = squares**2 / np.abs(volumes) ** (4 / d)
        pulls = slopes.T * (weights / (d * volumes)) - offsets.T * (weights / squares)
        move = np.column_stack([np.bincount(ends, pull.ravel(), len(points)) for pull in pulls])
        lengths = np.bincount(ends, np.tile(np.sqrt(2 * squares / d), d + 1), len(points)) / shares
        move *= (movable * step * lengths / np.linalg.norm(move, axis=1).clip(1e-300))[:, None]
        while True:
            volumes, slopes = volume_gradients(corners := corners_of(points + move, cells))
            if not (crushed := volumes / before < 0.5).any():
                break
            move[cells[crushed]] = 0.0
        points = points + move
    return points
