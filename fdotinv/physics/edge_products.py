"""A symmetric form that is linear in a coefficient, evaluated for all pairs of two sets of stored fields.

On linear elements any such form is a weighted sum of ``u_i w_i`` over the vertices and of
``(u_i - u_j) (w_i - w_j)`` over the edges. The weights come from assembling the form once, cell by cell,
and after that a product costs one sparse and one dense multiplication.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import combinations
from typing import Any

import numpy as np
from scipy import sparse

from ..backend import fd
from ..geometry.domain import Domain


class Edges:
    """The vertices and edges of this rank's own cells.

    Attributes:
        vertices: Their rows in the mesh file. Some belong to other ranks.
        differences: From values at ``vertices`` to those values, followed by their differences along edges.
        broken: The space of functions that are linear on each cell.
    """

    def __init__(self, domain: Domain) -> None:
        self.domain = domain
        self.broken = fd.FunctionSpace(domain.mesh, "DG", 1, variant="equispaced")
        self._corners = self.broken.cell_node_map().values
        self._cells = domain.space.cell_node_map().values.astype(np.int64)
        count = domain.space.dof_dset.total_size
        self._sides = list(combinations(range(self._cells.shape[1]), 2))
        keys, edges = np.unique(np.sort(self._cells[:, self._sides]) @ [count, 1], return_inverse=True)
        self._edges = count + edges.reshape(len(self._cells), -1)
        identity = sparse.identity(count, format="csr")
        self.differences = sparse.vstack([identity, identity[keys // count] - identity[keys % count]], "csr")
        self.sums = self.differences.T.tocsr()
        self.vertices = self.shared(domain.file_index[:, None].astype(float))[:, 0].astype(int)

    def shared(self, fields: np.ndarray) -> np.ndarray:
        """Local rows, followed by those of the ``vertices`` that other ranks own."""
        if self.domain.comm.size == 1:
            return fields
        parts = np.ascontiguousarray(fields).view(float)
        function = fd.Function(fd.VectorFunctionSpace(self.domain.mesh, "CG", 1, dim=parts.shape[1]))
        function.dat.data_wo.reshape(parts.shape)[:] = parts
        return function.dat.data_ro_with_halos.reshape(-1, parts.shape[1]).copy().view(fields.dtype)

    def spread(self, local: np.ndarray) -> np.ndarray:
        """From local values to those at ``vertices``."""
        return local if self.domain.comm.size == 1 else self.domain.gather(local)[self.vertices]

    def collect(self, values: np.ndarray) -> np.ndarray:
        """The transpose of ``spread``."""
        if self.domain.comm.size == 1:
            return values
        part = np.bincount(self.vertices, values, len(self.domain.arrays.points))
        return self.domain.scatter(self.domain.vectors.total(part))

    def cell_means(self) -> sparse.csr_matrix:
        """From values at ``vertices`` to their mean on each cell, in the order of ``cell_space``."""
        rows = self.domain.cell_space.cell_node_map().values
        shares = 1 / self._cells.shape[1]
        return _summed(shares, rows, self._cells, (len(self._cells), len(self.vertices)))

    def weights(self, form: Callable[[Any, Any], Any]) -> sparse.csr_matrix:
        """From a coefficient to the weight of each row of ``differences``.

        ``form(u, w)`` has a test function in the coefficient's place: on ``broken`` for a coefficient that is
        given at ``vertices``, or on ``cell_space`` for one that is given on cells.
        """
        u, w = fd.Function(self.broken), fd.Function(self.broken)
        linear = form(u, w)
        space = linear.arguments()[0].function_space()
        nodes = space.cell_node_map().values
        columns, count = (nodes, len(nodes)) if nodes.shape[1] == 1 else (self._cells, len(self.vertices))
        matrix = sparse.csr_matrix((self.differences.shape[0], count))
        terms: list[Any] = [(self._cells[:, [i]], i, slice(None), 1.0) for i in range(self._cells.shape[1])]
        terms += [(self._edges[:, [k]], i, j, -1.0) for k, (i, j) in enumerate(self._sides)]
        for rows, first, second, sign in terms:
            for function, corners in ((u, first), (w, second)):
                function.dat.data_wo[:] = 0.0
                function.dat.data_wo[self._corners[:, corners]] = 1.0
            matrix += _summed(sign * fd.assemble(linear).dat.data_ro[nodes], rows, columns, matrix.shape)
        return matrix


def _summed(values: Any, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> sparse.csr_matrix:
    values, rows, columns = (part.ravel() for part in np.broadcast_arrays(values, rows, columns))
    return sparse.csr_matrix((values, (rows, columns)), shape)


class EdgeProducts:
    """``left`` and ``right``, real or complex, have a row for each local vertex and a column for each field.

    They stay in double precision: the rounding of single precision derails MLSQR on accurate readings.
    """

    def __init__(self, edges: Edges, left: np.ndarray, right: np.ndarray) -> None:
        self._edges = edges
        left, self._right = (np.ascontiguousarray(edges.shared(part)) for part in (left, right))
        self._left = edges.differences @ left.view(float)

    def table(self, weights: np.ndarray) -> np.ndarray:
        """This rank's share of the form with these ``weights``, by left and right field."""
        sums = self._edges.sums
        weighted = sparse.csr_matrix(
            (sums.data * weights[sums.indices], sums.indices, sums.indptr), sums.shape
        )
        return (weighted @ self._left).view(self._right.dtype).T @ self._right

    def weights(self, table: np.ndarray) -> np.ndarray:
        """The transpose of ``table``, with the real part of the Hermitian product for tables."""
        combined = (self._right @ table.conj().T).conj()
        return np.einsum("ij,ij->i", self._left, self._edges.differences @ combined.view(float))
