"""A mesh as plain arrays, in the order of the file that it came from."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

MM_PER_UNIT = {"mm": 1.0, "cm": 10.0, "m": 1000.0}


@dataclass(eq=False)
class MeshArrays:
    """Triangles or tetrahedra, with whatever labels and vertex values their file held.

    ``points`` are in mm, whatever ``units`` the file used, and include the vertices that no cell uses.
    Cells may have either orientation. A facet is listed once for each of its tags. ``warnings`` say what
    the file left in doubt.
    """

    points: np.ndarray
    cells: np.ndarray
    units: str = "mm"
    cell_regions: np.ndarray | None = None
    vertex_regions: np.ndarray | None = None
    region_names: dict[int, str] = field(default_factory=dict)
    tagged_facets: np.ndarray | None = None
    facet_tags: np.ndarray | None = None
    facet_names: dict[int, str] = field(default_factory=dict)
    electrodes: list[np.ndarray] = field(default_factory=list)  # the vertices of each, if the file has any
    point_data: dict[str, np.ndarray] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def __getstate__(self) -> dict[str, Any]:
        """What follows from all the cells is found before a mesh goes to other ranks, and not by each."""
        for name in ("diameter", "vertex_spacings", "boundary_normals"):
            getattr(self, name)
        return vars(self)

    @property
    def dimension(self) -> int:
        return self.cells.shape[1] - 1

    @cached_property
    def used(self) -> np.ndarray:
        """A mask of the vertices that belong to a cell."""
        mask = np.zeros(len(self.points), dtype=bool)
        mask[self.cells] = True
        return mask

    @property
    def region_labels(self) -> list[int]:
        if self.cell_regions is not None:
            return np.unique(self.cell_regions).tolist()
        return [] if self.vertex_regions is None else np.unique(self.vertex_regions[self.used]).tolist()

    @cached_property
    def diameter(self) -> float:
        """The diagonal of the bounding box."""
        return float(np.linalg.norm(np.ptp(self.points[self.used], axis=0)))

    @cached_property
    def cell_volumes(self) -> np.ndarray:
        first = self.points[self.cells[:, 0]]
        a, b, *c = (self.points[corner] - first for corner in self.cells.T[1:])
        if c:
            return np.abs(np.einsum("ij,ij->i", np.cross(a, b), c[0])) / 6
        return np.abs(a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]) / 2

    @cached_property
    def spacing(self) -> float:
        """The edge of a regular cell of the mean volume."""
        d = self.dimension
        regular_volume = math.sqrt((d + 1) / 2**d) / math.factorial(d)
        return float((self.cell_volumes.mean() / regular_volume) ** (1 / d))

    @property
    def fineness(self) -> float:
        """The spacing over the diameter, which is the order of the relative error that the mesh makes."""
        return self.spacing / self.diameter

    @cached_property
    def vertex_spacings(self) -> np.ndarray:
        """The same for the cells around each vertex."""
        corners, size = self.cells.ravel(), len(self.points)
        volumes = np.bincount(corners, self.cell_volumes.repeat(self.dimension + 1), size)
        mean_volumes = volumes / np.bincount(corners, minlength=size).clip(1)
        return self.spacing * (mean_volumes / self.cell_volumes.mean()) ** (1 / self.dimension)

    def at_vertices(self, by_cell: np.ndarray) -> np.ndarray:
        """The mean by volume of the cells around each vertex. An unused one takes the first cell's value."""
        amounts, volumes = (
            np.bincount(self.cells.ravel(), values.repeat(self.dimension + 1), len(self.points))
            for values in (self.cell_volumes * by_cell, self.cell_volumes)
        )
        return np.divide(amounts, volumes, out=np.full(len(self.points), float(by_cell[0])), where=self.used)

    @cached_property
    def _boundary(self) -> tuple[np.ndarray, np.ndarray]:
        corners = self.dimension + 1
        ordered = np.sort(self.cells, axis=1).astype(np.int32, copy=False)
        facets = np.concatenate([np.delete(ordered, k, axis=1) for k in range(corners)])
        leading = facets[:, 0].astype(np.int64) * len(self.points) + facets[:, 1]
        if len(self.points) < 2**21:
            order = np.argsort(leading * len(self.points) + facets[:, -1])
        else:
            order = np.lexsort((facets[:, -1], leading))
        shared = (np.diff(leading[order]) == 0) & (np.diff(facets[order, -1]) == 0)
        alone = np.sort(order[~(np.append(shared, False) | np.append(False, shared))])
        return facets[alone], ordered.T.ravel()[alone]

    @property
    def boundary_facets(self) -> np.ndarray:
        """The vertices of each facet that belongs to one cell only."""
        return self._boundary[0]

    @cached_property
    def boundary_spheres(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each boundary facet's corners, and the centre and the radius of a sphere that holds them."""
        corners = self.points[self.boundary_facets]
        centres = np.asfortranarray(corners.mean(axis=1))  # distances are summed axis by axis
        return corners, centres, np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)

    @cached_property
    def boundary_areas(self) -> np.ndarray:
        """The area of each boundary facet, or in 2D its length."""
        return facet_areas(self.boundary_spheres[0])

    @cached_property
    def boundary_normals(self) -> np.ndarray:
        """The outward unit normal of each boundary facet."""
        facets, opposite = self._boundary
        first = self.points[facets[:, 0]]
        edge = self.points[facets[:, 1]] - first
        if self.dimension == 2:
            normals = np.column_stack([edge[:, 1], -edge[:, 0]])
        else:
            normals = np.cross(edge, self.points[facets[:, 2]] - first)
        outward = np.sign(np.einsum("ij,ij->i", normals, first - self.points[opposite]))
        return normals * (outward / np.linalg.norm(normals, axis=1))[:, None]


def facet_areas(corners: np.ndarray) -> np.ndarray:
    """The areas of triangles, or the lengths of segments."""
    edges = corners[:, 1:] - corners[:, :1]
    return np.sqrt(np.linalg.det(edges @ edges.swapaxes(1, 2))) / edges.shape[1]


def as_floats(value: Any) -> np.ndarray:
    """Convert a user's numbers to an array, which is empty if they are not numbers in even rows."""
    try:
        return np.array(value, dtype=float)
    except (TypeError, ValueError, OverflowError):
        return np.empty(0)
