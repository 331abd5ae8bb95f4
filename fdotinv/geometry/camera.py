"""An orthographic camera, and the place on the body that each of its pixels sees."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from ..errors import InputError
from .arrays import MeshArrays
from .rays import first_hits
from .voxels import bounds

STEEPEST = 70.0  # degrees from the normal; beyond, a slight error in the shape moves a pixel's place far
MAX_PIXELS = 50_000_000  # in all the images together
_MOST_RAYS = 8  # along a pixel's side


class Camera:
    """One view of the body along parallel rays. A pixel reads the mean outward flux over what it sees.

    Row 0 is the top of the image and column 0 its left, as the camera sees the body. In 2D an image is one
    row, and z is up.

    Args:
        direction: In which the camera looks, towards the body.
        pixel_size: The side of a pixel at the body, in mm.
        shape: The image's rows and columns; in 2D, its length.
        centre: A point that the camera sees at ``centre_pixel``. By default the middle of the mesh's
            bounding box.
        centre_pixel: Row and column, from 0, which may be fractions. By default the middle of the image.
        up: What points up in the image. By default z, or y for a camera that looks along z.
    """

    def __init__(
        self,
        direction: Any,
        *,
        pixel_size: float,
        shape: float | Sequence[float],
        centre: Any = None,
        centre_pixel: Any = None,
        up: Any = None,
    ) -> None:
        self.direction = _unit("direction", _numbers("direction", direction, (2, 3)))
        axes = len(self.direction)
        self.pixel_size = float(_numbers("pixel_size", pixel_size, (1,))[0])
        sides = _numbers("shape", shape, (axes - 1,))
        if not 1e-9 < self.pixel_size < 1e9:
            raise InputError(f"A camera's pixel_size must be a positive length, not {self.pixel_size:g}.")
        if np.any(sides < 1) or np.any(sides % 1):
            raise InputError(f"A camera's shape must be whole numbers of pixels, not {sides.tolist()}.")
        self.shape = tuple(int(side) for side in sides)
        self.centre = None if centre is None else _numbers("centre", centre, (axes,))
        middle = (sides - 1) / 2
        self.centre_pixel = (
            middle if centre_pixel is None else _numbers("centre_pixel", centre_pixel, (axes - 1,))
        )
        if up is None:
            up = (0, 0, 1) if np.linalg.norm(self.direction[:2]) > 1e-6 else (0, 1, 0)
        elif axes == 2:
            raise InputError("A camera in 2D takes no 'up': its image is one row.")
        self.up = _unit("up", _numbers("up", up, (3,)))
        if axes == 3 and np.linalg.norm(np.cross(self.direction, self.up)) < 1e-6:
            raise InputError("A camera's 'up' must not be parallel to its direction.")

    def turned(self, angles: Any) -> list[Camera]:
        """A camera for each view of a rotating subject.

        Each has moved round the line through ``centre`` along ``up``, by its angle in degrees, anticlockwise
        as seen from above. For a subject that itself turns anticlockwise the angles are negative.
        """
        axes, views = len(self.direction), []
        ahead = np.pad(self.direction, (0, 3 - axes))
        along = self.up * (self.up @ ahead)
        for angle in np.radians(_numbers("angles", angles, None)):
            view = copy.copy(self)
            view.direction = (
                along + np.cos(angle) * (ahead - along) + np.sin(angle) * np.cross(self.up, ahead)
            )[:axes]
            views.append(view)
        return views

    def _project(self, arrays: MeshArrays, points: np.ndarray) -> np.ndarray:
        """Where points appear in the image, in pixels."""
        axes = len(self.direction)
        right = _unit("up", np.cross(np.pad(self.direction, (0, 3 - axes)), self.up))[:axes]
        basis = np.array([right] if axes == 2 else [np.cross(self.direction, right), right])
        centre = np.mean(bounds(arrays), axis=0) if self.centre is None else self.centre
        return (points - centre) @ basis.T / self.pixel_size + self.centre_pixel

    def look_at(self, arrays: MeshArrays) -> tuple[np.ndarray, sparse.csr_matrix]:
        """A mask of the pixels that see the body squarely, and the means over them of vertex values."""
        if len(self.direction) != arrays.dimension:
            raise InputError(
                f"The camera's direction has {len(self.direction)} coordinates, but the mesh is "
                f"{arrays.dimension}D."
            )
        rays = int(min(np.ceil(2 * self.pixel_size / arrays.spacing), _MOST_RAYS))
        cosines = -arrays.boundary_normals @ self.direction
        front = np.flatnonzero(cosines > 1e-9)
        facets = arrays.boundary_facets[front]
        corners = arrays.points[facets]
        grid = tuple(rays * side for side in self.shape)
        in_grid = (self._project(arrays, corners) + 0.5) * rays - 0.5
        hits, facet, weights = first_hits(in_grid, corners @ self.direction, grid)
        pixel = np.ravel_multi_index(tuple(np.array(np.unravel_index(hits, grid)) // rays), self.shape)
        square = cosines[front[facet]] >= math.cos(math.radians(STEEPEST))
        rays_each = rays ** len(self.shape)
        seen = np.bincount(pixel[square], minlength=math.prod(self.shape)) == rays_each
        kept = seen[pixel]
        rows = np.repeat((np.cumsum(seen) - 1)[pixel[kept]], arrays.dimension)
        means = sparse.csr_matrix(
            (weights[kept].ravel() / rays_each, (rows, facets[facet[kept]].ravel())),
            shape=(np.count_nonzero(seen), len(arrays.points)),
        )
        return seen.reshape(self.shape), means


def _numbers(name: str, value: Any, counts: tuple[int, ...] | None) -> np.ndarray:
    try:
        numbers = np.atleast_1d(np.array(value, dtype=float))
    except (TypeError, ValueError):
        numbers = np.empty(0)
    fits = numbers.ndim == 1 and len(numbers) > 0 and (counts is None or len(numbers) in counts)
    if not fits or not np.all(np.abs(numbers) < 1e30):
        count = " or ".join(map(str, counts)) if counts else "one or more"
        raise InputError(
            f"A camera's {name} must be {count} finite number{'s' * (count != '1')}, not {value!r:.60}."
        )
    return numbers


def _unit(name: str, vector: np.ndarray) -> np.ndarray:
    if not (length := np.linalg.norm(vector)):
        raise InputError(f"A camera's {name} must not be zero.")
    return vector / length
