"""The light that one pulse puts on the body's surface."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError
from .arrays import MeshArrays, facet_areas
from .optodes import Optodes
from .profiles import facet_quadrature

_DIVISIONS = {2: 23, 3: 7}  # along a facet's edge, so that the rim of a lit patch is sharp on any mesh
_NARROWEST = 0.25  # of the facets under a spot


@dataclass(frozen=True, kw_only=True, eq=False)
class Illumination:
    """The light that enters through unit area of the surface: the product of all the factors that are given.

    Attributes:
        flux: A number, or a function of an array of points.
        tags: Only the facets with this boundary tag, or these, are lit.
        angles: Only this sector about the z axis is lit: ``(first, last)``, in degrees anticlockwise from x.
            If the body lies away from that axis, it is about the body's middle. A cylinder's ends stay dark.
        direction: In which a parallel beam travels. The factor is the cosine of its incidence.
        centre: Of a spot, which has either a ``radius`` or a ``width``. It is moved on to the surface.
        radius: Of an evenly lit spot.
        width: The standard deviation of a Gaussian spot, whose peak is 1.
        name: What results call it; by default ``H1``, ``H2`` and so on.
    """

    flux: float | Callable[[np.ndarray], np.ndarray] = 1.0
    tags: int | Sequence[int] | None = None
    angles: Sequence[float] | None = None
    direction: Sequence[float] | None = None
    centre: Sequence[float] | None = None
    radius: float | None = None
    width: float | None = None
    name: str | None = None

    def __post_init__(self) -> None:
        sizes = [size for size in (self.radius, self.width) if size is not None]
        if len(sizes) != (self.centre is not None):
            raise InputError("A spot of light needs a centre, and either a radius or a width.")
        if not all(0 < size < np.inf for size in sizes):
            raise InputError("A spot's radius or width must be positive.")
        if self.angles is not None and np.shape(self.angles) != (2,):
            raise InputError("angles must be the first and the last angle of a sector, such as [-45, 45].")


def entering_light(arrays: MeshArrays, light: Illumination) -> np.ndarray:
    """For each vertex, the surface integral of the flux against its hat function."""
    chosen = _tagged(arrays, light.tags)
    facets, normals = arrays.boundary_facets[chosen], arrays.boundary_normals[chosen]
    corners = arrays.points[facets]
    hats, rule = facet_quadrature(arrays.dimension, _DIVISIONS[arrays.dimension])
    points = hats @ corners
    flux = _flux(light.flux, points)
    if light.angles is not None:
        low, high = np.quantile(arrays.points[arrays.boundary_facets.ravel()], [0, 1], axis=0)
        off_axis = np.maximum(low, -high)[:2].max() > arrays.spacing
        flux = flux * _in_sector(points - off_axis * (low + high) / 2, normals, *light.angles)
    if light.direction is not None:
        flux = flux * _incidence(normals, light.direction)[:, None]
    if light.centre is not None:
        flux = flux * _spot(arrays, light, points)
    integrals = (flux * facet_areas(corners)[:, None] * rule / rule.sum()) @ hats
    if not integrals.sum() > 0:
        raise InputError("No light falls on the body. Check where this illumination points.")
    return np.bincount(facets.ravel(), integrals.ravel(), len(arrays.points))


def _tagged(arrays: MeshArrays, tags: Any) -> np.ndarray | slice:
    if tags is None:
        return slice(None)
    if arrays.tagged_facets is None or arrays.facet_tags is None:
        raise InputError("The mesh has no boundary tags. Give the light by angles, direction or centre.")
    if missing := np.setdiff1d(tags, arrays.facet_tags).tolist():
        raise InputError(
            f"The mesh has no boundary tag {missing[0]}, only {np.unique(arrays.facet_tags).tolist()[:30]}."
        )
    wanted = {frozenset(facet) for facet in arrays.tagged_facets[np.isin(arrays.facet_tags, tags)].tolist()}
    return np.array([frozenset(facet) in wanted for facet in arrays.boundary_facets.tolist()])


def _flux(flux: Any, points: np.ndarray) -> np.ndarray:
    rows = points.reshape(-1, points.shape[2])
    values = np.asarray(flux(rows) if callable(flux) else flux, dtype=float)
    if values.shape not in ((), (len(rows),)) or not np.all(np.isfinite(values) & (values >= 0)):
        raise InputError(
            "flux must be a number, or a function that gives one for each point, and not negative."
        )
    return np.broadcast_to(values, len(rows)).reshape(points.shape[:2])


def _in_sector(points: np.ndarray, normals: np.ndarray, first: float, last: float) -> np.ndarray:
    angles = np.degrees(np.arctan2(points[..., 1], points[..., 0]))
    span = last - first if last >= first else (last - first) % 360
    sideways = np.linalg.norm(normals[:, :2], axis=1) > 1e-3
    return ((angles - first) % 360 <= span) & sideways[:, None]


def _incidence(normals: np.ndarray, direction: Sequence[float]) -> np.ndarray:
    length = np.linalg.norm(direction)
    if np.shape(direction) != normals.shape[1:] or not 0 < length < np.inf:
        raise InputError(f"direction must be {normals.shape[1]} numbers, not all zero.")
    return np.maximum(-normals @ direction / length, 0)


def _spot(arrays: MeshArrays, light: Illumination, points: np.ndarray) -> np.ndarray:
    placed, size = Optodes(light.centre).placed_on(arrays, "spot"), light.radius or light.width or 0.0
    under = arrays.points[arrays.boundary_facets[placed.facets[0]]]
    least = _NARROWEST * np.linalg.norm(under - np.roll(under, 1, axis=0), axis=1).max()
    if size < least:
        raise InputError(
            f"A spot of {size:.3g} mm is too narrow for the mesh. Refine it there, or widen the spot to "
            f"{least:.2g} mm."
        )
    distances = np.linalg.norm(points - placed.points[0], axis=2) / size
    return distances <= 1 if light.radius else np.exp(-(distances**2) / 2)
