"""A rank's piece of a mesh as a PETSc plex, joined to the pieces of the other ranks.

PETSc would find the edges and faces one by one, and on the first rank alone. Here each cell lists its corners
in the order of the file's vertices, so all cells have the same pattern, on all ranks, and NumPy fills it in.
"""

import ctypes
from itertools import combinations
from typing import Any

import numpy as np

from ..geometry.arrays import MeshArrays
from ..geometry.topology import Entities, bisected, neighbours_together
from .backend import PETSc

# By dimension: the corners of each side of a simplex in PETSc's order, and how PETSc sees that side turned.
_SIDES: dict[int, dict[tuple[int, ...], int]] = {
    1: {(0,): 0, (1,): 0},
    2: {(0, 1): 0, (1, 2): 0, (0, 2): -1},
    3: {(0, 1, 2): 0, (0, 1, 3): -2, (0, 2, 3): 0, (1, 2, 3): -3},
}


class Piece:
    """This rank's cells. Only the first rank looks at all the cells of ``arrays``.

    Attributes:
        plex: Its points are the cells, the vertices, the faces and the edges, in this order.
        vertices: For each vertex, its row in ``arrays.points``.
        ghost: A mask of the points that another rank owns.
    """

    def __init__(self, arrays: MeshArrays, comm: Any) -> None:
        rows, cells = _share(arrays, comm)
        numbers = np.full(len(arrays.points), -1, dtype=PETSc.IntType)
        numbers[cells] = 0
        in_file = np.flatnonzero(numbers == 0)
        numbers[in_file] = np.arange(len(in_file))
        cell_order, vertex_order = neighbours_together(numbers[cells], len(in_file))
        self.vertices = in_file[vertex_order]
        numbers[self.vertices] = np.arange(len(in_file))
        self._entities = entities = Entities(numbers[np.sort(cells[cell_order], axis=1)], len(in_file))
        self._top = top = arrays.dimension
        strata = [top, 0, *range(top - 1, 0, -1)]
        ends = np.cumsum([0, *(entities.counts[d] for d in strata)]).tolist()
        self._first, self._size = dict(zip(strata, ends, strict=False)), ends[-1]
        self._cones = {
            d: np.column_stack([entities.parts(d, side) for side in _SIDES[d]]) + self._first[d - 1]
            for d in strata
            if d
        }
        self.plex = self._plex(arrays.points[self.vertices], strata, comm)

        self._facets = np.arange(entities.counts[top - 1]) + self._first[top - 1]
        self._outside = np.bincount(self._cones[top].ravel(), minlength=self._size) == 1
        self.ghost = np.zeros(self._size, dtype=bool)
        if comm.size > 1:
            self._join(comm)
        if arrays.cell_regions is not None:
            self._label_by("Cell Sets", np.arange(len(rows)), arrays.cell_regions[rows[cell_order]])
        if arrays.tagged_facets is not None and arrays.facet_tags is not None:
            found = entities.find(numbers[np.sort(arrays.tagged_facets, axis=1)])
            self._label_by("Face Sets", self._facets[found[found >= 0]], arrays.facet_tags[found >= 0])

    def closures(self) -> np.ndarray:
        """A row for each cell, of its points in the order of FIAT's reference cell."""
        corners = range(self._top + 1)
        parts = [part for d in corners for part in list(combinations(corners, d + 1))[:: -1 if d else 1]]
        return np.column_stack([self._entities.of_cells[part] + self._first[len(part) - 1] for part in parts])

    def facet_points(self, *, outside: bool) -> np.ndarray:
        """The facets on the body's boundary, or the others, with their edges and vertices."""
        return np.flatnonzero(self._closed(self._facets[self._outside[self._facets] == outside]))

    def label(self, name: str, points: np.ndarray, value: int = 1) -> None:
        self.plex.createLabel(name)
        if len(points):
            members = PETSc.IS().createGeneral(points.astype(PETSc.IntType), PETSc.COMM_SELF)
            self.plex.getLabel(name).setStratumIS(value, members)

    def _label_by(self, name: str, points: np.ndarray, values: np.ndarray) -> None:
        self.plex.createLabel(name)
        for value in np.unique(values[(values >= 0) & (values < 2**31)]):
            self.label(name, np.flatnonzero(np.bincount(points[values == value])), int(value))

    def _closed(self, facets: np.ndarray) -> np.ndarray:
        mask = np.zeros(self._size, dtype=bool)
        mask[facets] = True
        for d in range(self._top - 1, 0, -1):
            mask[self._cones[d][mask[self._first[d] :][: len(self._cones[d])]]] = True
        return mask

    def _plex(self, points: np.ndarray, strata: list[int], comm: Any) -> Any:
        plex, counts = PETSc.DMPlex().create(comm), self._entities.counts
        plex.setDimension(self._top)
        sizes = np.repeat([d + 1 if d else 0 for d in strata], [counts[d] for d in strata])
        cones = np.concatenate([cone.ravel() for cone in self._cones.values()])
        turns = np.concatenate(
            [np.tile(np.array([*_SIDES[d].values()], np.int8), counts[d]) for d in self._cones]
        )
        given = [np.ascontiguousarray(part, PETSc.IntType) for part in (counts, sizes, cones, turns)]
        given.append(np.ascontiguousarray(points, PETSc.ScalarType))
        depth = np.ctypeslib.as_ctypes_type(PETSc.IntType)(self._top)
        # A public function of PETSc, which petsc4py does not wrap.
        create = ctypes.CDLL(PETSc.__file__).DMPlexCreateFromDAG
        if error := create(ctypes.c_void_p(plex.handle), depth, *(part.ctypes for part in given)):
            raise PETSc.Error(error)
        return plex

    def _join(self, comm: Any) -> None:
        """Tell PETSc which points on the piece's surface are also another rank's."""
        surface = self._closed(np.flatnonzero(self._outside))
        points, names = [], []
        for d in range(self._top):
            own = np.flatnonzero(surface[self._first[d] :][: self._entities.counts[d]])
            corners = [self._entities.parts(d, (min(k, d),))[own] for k in range(self._top)]
            points.append(own + self._first[d])
            names.append(self.vertices[np.column_stack(corners)])
        claimed = np.concatenate(points)
        owners, shared = _owners(np.concatenate(names), claimed, comm)
        self._outside[claimed[shared]] = False
        order = np.argsort(claimed)
        leaves = order[owners[order, 0] != comm.rank]
        self.ghost[claimed[leaves]] = True
        forest = PETSc.SF().create(comm)
        forest.setGraph(self._size, *(part[leaves].astype(PETSc.IntType) for part in (claimed, owners)))
        self.plex.setPointSF(forest)
        self.plex.getCoordinateDM().setPointSF(forest)


def _share(arrays: MeshArrays, comm: Any) -> tuple[np.ndarray, np.ndarray]:
    """The rows of this rank's cells, and those cells."""
    if comm.size == 1:
        return np.arange(len(arrays.cells)), arrays.cells
    if comm.rank:
        return comm.scatter(None)
    return comm.scatter([(rows, arrays.cells[rows]) for rows in bisected(arrays.cell_centres, comm.size)])


def _owners(names: np.ndarray, points: np.ndarray, comm: Any) -> tuple[np.ndarray, np.ndarray]:
    """For each row of ``names``: the last rank that has it, with its point there; and whether several have.

    The ranks that have a name meet at a rank that follows from the name, so that none sees all the names.
    """
    hosts = names[:, 0] % comm.size
    order = np.argsort(hosts, kind="stable")
    claims = np.column_stack([names, np.full(len(points), comm.rank), points])[order]
    received = comm.alltoall(np.split(claims, np.searchsorted(hosts[order], range(1, comm.size))))
    claims = np.concatenate(received)
    _, name, counts = np.unique(claims[:, :-2], axis=0, return_inverse=True, return_counts=True)
    name, last = name.ravel(), np.zeros(len(counts), dtype=int)
    np.maximum.at(last, name, np.arange(len(name)))
    answers = np.column_stack([claims[last[name], -2:], counts[name]])
    answers = np.concatenate(comm.alltoall(np.split(answers, np.cumsum([len(one) for one in received[:-1]]))))
    answers = answers[np.argsort(order)]
    return answers[:, :2], answers[:, 2] > 1
