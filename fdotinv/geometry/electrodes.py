"""Where current enters the body and voltage is read."""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse

from ..errors import InputError
from .arrays import MeshArrays, facet_areas
from .optodes import Optodes

MAX_ELECTRODES = 512

_SMALLEST = 3e-4  # of the body's size: a smaller electrode was surely given in metres
_LEAST_KEPT = 0.5  # of an electrode's area, once the vertices that it shares have gone to its neighbours


class Electrodes:
    """Patches of the surface, by position and size, by boundary tag or by vertices. Lengths are mm.

    The mesh need not follow their edges. Sizes are measured along the surface; each is one number, or one
    for each electrode.

    Args:
        positions: The centre of each. It is projected on to the nearest point of the surface.
        width: In 2D, the length of the arc. In 3D, the diameter of a disc or, with ``height``, the
            horizontal side of a rectangle. With 0 an electrode is the nearest vertex.
        height: The side of a rectangle along z or, on a horizontal face, along y.
        tags: In place of positions and sizes: the tag of each electrode's boundary facets.
        vertices: In place of either: the vertices of each, counted from 0 in the mesh file's order.
        names: What results call them; by default their numbers, from 1.
    """

    def __init__(
        self,
        positions: Any = None,
        *,
        width: Any = None,
        height: Any = None,
        tags: Sequence[int] | None = None,
        vertices: Sequence[Any] | None = None,
        names: Sequence[str] | None = None,
    ) -> None:
        listed = [way for way in (tags, vertices) if way is not None]
        by_position = positions is not None and width is not None and not listed
        if not by_position and (len(listed) != 1 or any(x is not None for x in (positions, width, height))):
            raise InputError(
                "Give the electrodes' positions with their width, or else their tags alone or their vertices."
            )
        self.tags = None if tags is None else np.ravel(tags)
        self.vertices = None if vertices is None else [np.unique(own) for own in vertices]
        self.positions = np.atleast_2d(np.array(positions, dtype=float)) if by_position else None
        count = len(next(way for way in (self.positions, self.tags, self.vertices) if way is not None))
        if not 2 <= count <= MAX_ELECTRODES:
            raise InputError(f"There must be from 2 to {MAX_ELECTRODES} electrodes, not {count}.")
        self.names = [str(name) for name in (range(1, count + 1) if names is None else names)]
        if not len(self.names) == len(set(self.names)) == count:
            raise InputError(f"Each of the {count} electrodes needs a name of its own.")
        if self.tags is not None and (self.tags.dtype.kind not in "iu" or len(set(self.tags)) < count):
            raise InputError("The electrodes' tags must be whole numbers, and all different.")
        if self.positions is not None and (
            self.positions.shape[1:] not in ((2,), (3,)) or not np.isfinite(self.positions).all()
        ):
            raise InputError("Each electrode's position must be a row of 2 or 3 finite coordinates.")
        self.width = _sizes(0.0 if width is None else width, count, "width")
        self.height = None if height is None else _sizes(height, count, "height")

    def __len__(self) -> int:
        return len(self.names)

    def shares_on(self, arrays: MeshArrays) -> sparse.csc_matrix:
        """A column for each electrode: the fraction of its area that each vertex stands for.

        A vertex stands for the part of the boundary in which its hat function is the largest. Testing
        against the hats themselves would let an electrode with a good contact grow by a whole facet.
        """
        facets = arrays.boundary_facets
        whole = np.bincount(facets.ravel(), _vertex_areas(arrays, facets), len(arrays.points))
        if self.vertices is not None:
            parts = [
                self._listed(arrays, *electrode) for electrode in zip(self.names, self.vertices, strict=True)
            ]
        else:
            parts = self._covered(arrays) if self.tags is None else self._tagged(arrays, self.tags)
        columns = np.repeat(np.arange(len(self)), [len(vertices) for vertices, _ in parts])
        vertices, areas = map(np.concatenate, zip(*parts, strict=True))
        table = sparse.csr_matrix((areas, (vertices, columns)), shape=(len(whole), len(self)))
        touched = np.unique(vertices[areas > 0])
        dense = table[touched].toarray()
        if (crowded := dense.sum(axis=1) > 1.05 * whole[touched]).any() and self.tags is None:
            first, second = self._rivals(dense[crowded.argmax()])
            raise InputError(f"Electrodes '{first}' and '{second}' overlap. Check their positions and sizes.")
        # A vertex in two electrodes would join them.
        kept = dense * (np.arange(len(self)) == dense.argmax(axis=1)[:, None])
        if (lost := kept.sum(axis=0) <= _LEAST_KEPT * dense.sum(axis=0)).any():
            first, second = self._rivals(dense[(dense - kept)[:, lost.argmax()].argmax()])
            raise InputError(
                f"The mesh is too coarse to keep electrodes '{first}' and '{second}' apart. Use a finer one."
            )
        rows, columns = np.nonzero(kept)
        shares = (kept / kept.sum(axis=0))[rows, columns]
        return sparse.csc_matrix((shares, (touched[rows], columns)), shape=table.shape)

    def _rivals(self, areas: np.ndarray) -> list[str]:
        return [self.names[k] for k in sorted(np.argsort(areas)[-2:])]

    @staticmethod
    def _listed(arrays: MeshArrays, name: str, vertices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The facets that the ``vertices`` span or, if they span none, points."""
        if not (
            vertices.size and vertices.dtype.kind in "iu" and np.isin(vertices, arrays.boundary_facets).all()
        ):
            raise InputError(f"Electrode '{name}' must have vertices, and all on the mesh's boundary.")
        facets = arrays.boundary_facets[np.isin(arrays.boundary_facets, vertices).all(axis=1)]
        if len(facets):
            return facets.ravel(), _vertex_areas(arrays, facets)
        return vertices, np.full(len(vertices), 1e-12 * arrays.spacing ** (arrays.dimension - 1))

    def _tagged(self, arrays: MeshArrays, tags: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        if arrays.tagged_facets is None or arrays.facet_tags is None:
            raise InputError("The mesh has no boundary tags. Give the electrodes by position and width.")
        if missing := sorted(set(tags.tolist()) - set(arrays.facet_tags.tolist())):
            known = ", ".join(map(str, np.unique(arrays.facet_tags)[:80]))
            raise InputError(f"The mesh has no boundary tag {missing[0]} for an electrode. It has {known}.")
        groups = (arrays.tagged_facets[arrays.facet_tags == tag] for tag in tags)
        return [(facets.ravel(), _vertex_areas(arrays, facets)) for facets in groups]

    def _covered(self, arrays: MeshArrays) -> list[tuple[np.ndarray, np.ndarray]]:
        self._check_sizes(arrays)
        placed = Optodes(self.positions, names=self.names).placed_on(arrays, "electrode")
        facets = arrays.boundary_facets
        corners, centres, radii = arrays.boundary_spheres
        parts = []
        for k, (point, normal) in enumerate(zip(placed.points, placed.normals, strict=True)):
            sides = (self.width[k],) if self.height is None else (self.width[k], self.height[k])
            near = np.linalg.norm(centres - point, axis=1) <= math.hypot(*sides) / 2 + radii
            near &= arrays.boundary_normals @ normal > -0.5  # not the far side of a thin body
            near[placed.facets[k]] = True
            hats, owners = _samples(arrays.dimension, _divisions(arrays.dimension, radii[near].max(), sides))
            fractions = _inside(hats @ (corners[near] - point), normal, sides) @ owners
            if fractions.any():
                areas = fractions.ravel() * _vertex_areas(arrays, facets[near])
                parts.append((facets[near].ravel(), areas))
            else:
                nearest = facets[placed.facets[k], [placed.weights[k].argmax()]]
                parts.append((nearest, np.array([1e-12 * radii.min() ** (arrays.dimension - 1)])))
        return parts

    def _check_sizes(self, arrays: MeshArrays) -> None:
        if self.height is not None and arrays.dimension == 2:
            raise InputError("On a 2D mesh electrodes have no height: they reach through the body's depth.")
        sizes = self.width if self.height is None else np.append(self.width, self.height)
        odd = sizes[(sizes > 0) & ((sizes < _SMALLEST * arrays.diameter) | (sizes > 4 * arrays.diameter))]
        if len(odd):
            raise InputError(
                f"An electrode measures {odd[0]:.3g} mm, on a body {arrays.diameter:.3g} mm across. Check "
                "the units of the sizes and of the mesh. For point electrodes give a width of 0."
            )


def _sizes(values: Any, count: int, what: str) -> np.ndarray:
    sizes = np.asarray(values, dtype=float)
    if sizes.shape not in ((), (count,)) or not np.all(np.isfinite(sizes) & (sizes >= 0)):
        raise InputError(f"The electrodes' {what} must be one number or {count}, finite and not negative.")
    return np.broadcast_to(sizes, count)


def _vertex_areas(arrays: MeshArrays, facets: np.ndarray) -> np.ndarray:
    """For each entry of ``facets``, its equal part of that facet's area."""
    return np.repeat(facet_areas(arrays.points[facets]) / arrays.dimension, arrays.dimension)


def _divisions(dimension: int, radius: float, sides: tuple[float, ...]) -> int:
    return 400 if dimension == 2 else int(np.clip(60 * radius / max(min(sides), 1e-3 * radius), 6, 60))


@cache
def _samples(corners: int, divisions: int) -> tuple[np.ndarray, np.ndarray]:
    """Barycentric centres of equal pieces of a facet, and the weight of each in each corner's part of it."""
    steps = np.indices([divisions] * (corners - 1)).reshape(corners - 1, -1).T
    points = np.concatenate([steps + k / corners for k in range(1, corners)]) / divisions
    points = points[points.sum(axis=1) < 1]
    hats = np.column_stack([points, 1 - points.sum(axis=1)])
    largest = np.isclose(hats, hats.max(axis=1, keepdims=True))
    owners = largest / largest.sum(axis=1, keepdims=True)
    return hats, owners / owners.sum(axis=0)


def _inside(offsets: np.ndarray, normal: np.ndarray, sides: tuple[float, ...]) -> np.ndarray:
    """Which of these offsets from an electrode's centre lie on it."""
    rise = offsets @ normal
    if len(sides) == 1:
        return _arc(np.linalg.norm(offsets, axis=-1), rise) < sides[0] / 2
    upward = np.eye(3)[2 if abs(normal[2]) < 0.95 else 1]
    upward = upward - normal * (upward @ normal)
    upward /= np.linalg.norm(upward)
    across, along = offsets @ np.cross(upward, normal), offsets @ upward
    return (_arc(np.hypot(across, rise), rise) < sides[0] / 2) & (np.abs(along) < sides[1] / 2)


def _arc(chord: np.ndarray, rise: np.ndarray) -> np.ndarray:
    """The length of the circular arc that leaves the tangent plane by ``rise`` over this ``chord``."""
    angle = np.arcsin(np.clip(rise / np.maximum(chord, 1e-300), -1, 1))
    return chord / np.sinc(angle / np.pi)
