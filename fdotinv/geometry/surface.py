"""Points of a mesh's boundary: the nearest one, and the one that a beam meets."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from .arrays import MeshArrays


@dataclass(frozen=True)
class SurfacePoints:
    """Points on the boundary: the facet of each, its weights there, and how far it was moved.

    ``beams`` are the unit directions in which light arrives, or ``None`` for along the normals.
    """

    points: np.ndarray
    facets: np.ndarray
    weights: np.ndarray
    distances: np.ndarray
    normals: np.ndarray
    beams: np.ndarray | None = None


def distances(points: np.ndarray, point: np.ndarray) -> np.ndarray:
    return np.sqrt(sum((axis - coordinate) ** 2 for axis, coordinate in zip(points.T, point, strict=True)))


def nearest_on_surface(arrays: MeshArrays, points: np.ndarray) -> SurfacePoints:
    corners, centres, radii = arrays.boundary_spheres
    gaps = (distances(centres, point) for point in points)
    candidates = [np.flatnonzero(away - radii <= away.min()) for away in gaps]
    owner, facet = np.repeat(np.arange(len(points)), list(map(len, candidates))), np.concatenate(candidates)

    weights, distance = nearest_in_simplices(corners[facet], points[owner])
    order = np.lexsort((distance, owner))
    best = order[np.searchsorted(owner[order], np.arange(len(points)))]
    # On an edge or at a corner several facets are nearest, and each has its say in the normal.
    tied = distance <= distance[best][owner] + 1e-9 * arrays.diameter
    # From deep inside, the body's far side may be as near, and would cancel the normal.
    nearest = np.einsum("nk,nkd->nd", weights, corners[facet])
    tied &= np.linalg.norm(nearest - nearest[best][owner], axis=1) <= 1.5 * distance + 1e-8 * arrays.diameter
    normals = np.zeros_like(points)
    np.add.at(normals, owner[tied], arrays.boundary_normals[facet[tied]])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True).clip(1e-300)
    return SurfacePoints(nearest[best], facet[best], weights[best], distance[best], normals)


def entry_points(arrays: MeshArrays, points: np.ndarray, beams: np.ndarray, behind: float) -> np.ndarray:
    """Where each beam enters the body, at most ``behind`` before its point. NaN for one that does not."""
    corners, centres, radii = arrays.boundary_spheres
    normals = arrays.boundary_normals
    entries = np.full(points.shape, np.nan)
    for entry, point, beam in zip(entries, points, beams, strict=True):
        aside = distances(centres - np.outer((centres - point) @ beam, beam), point)
        near = np.flatnonzero((aside <= radii * (1 + 1e-9)) & (normals @ beam < -1e-9))
        along = np.einsum("ij,ij->i", centres[near] - point, normals[near]) / (normals[near] @ beam)
        gaps = nearest_in_simplices(corners[near], point + along[:, None] * beam)[1]
        along = along[(gaps <= 1e-6 * radii[near]) & (along >= -behind)]
        if len(along):
            entry[:] = point + along[np.abs(along).argmin()] * beam
    return entries


def refracted(beams: np.ndarray, normals: np.ndarray, index: np.ndarray) -> np.ndarray:
    """By Snell's law, the directions of ``beams`` from air inside a surface with outward ``normals``."""
    tangential = (beams - normals * np.einsum("ij,ij->i", beams, normals)[:, None]) / index[:, None]
    return tangential - normals * np.sqrt((1 - (tangential**2).sum(axis=1, keepdims=True)).clip(0))


def nearest_in_simplices(corners: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each simplex and its point: the barycentric weights of its nearest point, and the distance."""
    count = corners.shape[1]
    best_weights, best_distance = np.zeros((len(points), count)), np.full(len(points), np.inf)
    for size in range(1, count + 1):
        for face in map(list, combinations(range(count), size)):
            origin = corners[:, face[0]]
            edges = corners[:, face[1:]] - origin[:, None]
            along = np.linalg.solve(edges @ edges.swapaxes(1, 2), edges @ (points - origin)[..., None])[
                ..., 0
            ]
            weights = np.zeros_like(best_weights)
            weights[:, face] = np.column_stack([1 - along.sum(axis=1), along])
            distance = np.linalg.norm(np.einsum("nk,nkd->nd", weights, corners) - points, axis=1)
            better = (weights >= 0).all(axis=1) & (distance < best_distance)
            best_weights[better], best_distance[better] = weights[better], distance[better]
    return best_weights, best_distance
