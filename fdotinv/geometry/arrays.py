"""A mesh as plain arrays, in the order of the file that it came from."""

import math
from dataclasses import dataclass, field
from functools import cached_property, reduce
from operator import add, xor
from typing import Any

import numpy as np

from .neighbours import point_tree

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
        return {name: value for name, value in vars(self).items() if name != "cell_tree"}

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
        first, *others = (self.points.take(corner, axis=0) for corner in self.cells.T)
        a, b, *c = (np.subtract(other, first, out=other).T for other in others)
        if c:
            return np.abs(sum((a[k - 2] * b[k - 1] - a[k - 1] * b[k - 2]) * c[0][k] for k in range(3))) / 6
        return np.abs(a[0] * b[1] - a[1] * b[0]) / 2

    @property
    def cell_centres(self) -> np.ndarray:
        """The centroid of each cell."""
        return sum(self.points.take(corner, axis=0) for corner in self.cells.T) / self.cells.shape[1]

    @cached_property
    def cell_tree(self) -> Any:
        """A k-d tree of the ``cell_centres``."""
        return point_tree(self.cell_centres, compact_nodes=False)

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
        """The facets that one cell alone has, and that cell's opposite vertices."""
        # Only facets among boundary vertices are sorted. Round any other vertex, each facet is met twice.
        keys, unpaired = facet_keys(self.cells), np.zeros(len(self.points), np.uint64)
        np.bitwise_xor.at(unpaired, self.cells.ravel(), (keys ^ reduce(xor, keys.T)[:, None]).ravel())
        on_boundary = unpaired != 0
        ordered = np.sort(self.cells[sum(on_boundary.take(self.cells.T)) >= self.dimension], axis=1)
        facets = np.concatenate([np.delete(ordered, k, axis=1) for k in range(self.dimension + 1)])
        facets, opposite = (
            part[on_boundary[facets].all(axis=1)].astype(np.int32) for part in (facets, ordered.T.ravel())
        )
        keys = vertex_keys(len(self.points))[facets].sum(axis=1)
        _, kinds, counts = np.unique(keys, return_inverse=True, return_counts=True)
        return facets[counts[kinds] == 1], opposite[counts[kinds] == 1]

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


def vertex_keys(count: int) -> np.ndarray:
    """Random integers whose wrapped sum identifies a set of vertices, which is faster than sorting each."""
    return np.random.default_rng(0).integers(2**64, size=count, dtype=np.uint64)


def facet_keys(cells: np.ndarray) -> np.ndarray:
    """Identify each cell's facet opposite each of its corners, by a sum of ``vertex_keys``."""
    keys = vertex_keys(cells.max(initial=0) + 1).take(cells)
    return np.subtract(reduce(add, keys.T)[:, None], keys, out=keys)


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
