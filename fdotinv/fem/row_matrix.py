"""Assembled forms as SciPy's sparse rows, for products with many columns at once.

SciPy applies each entry to all the columns together, which is three times as fast as PETSc's product.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from .backend import fd


class RowMatrix:
    """A real matrix from the space ``trial``, of which this rank holds its own ``rows``.

    They are given with PETSc's global column numbers, and only the columns that they use are kept. Products
    are computed in the precision of the ``rows``.
    """

    def __init__(self, rows: sparse.csr_matrix, trial: Any) -> None:
        self.rows, self._comm = rows, trial.comm
        if self._comm.size > 1:
            needed, firsts = np.flatnonzero(rows.getnnz(axis=0)), _first_rows(trial)
            asked = self._comm.alltoall(np.split(needed, np.searchsorted(needed, firsts[1:-1])))
            self.rows, self._sent = rows[:, needed], [some - firsts[self._comm.rank] for some in asked]

    @classmethod
    def of(cls, form: Any) -> "RowMatrix":
        """Assemble a bilinear ``form``."""
        matrix = fd.assemble(form, mat_type="aij").petscmat
        shape = matrix.getLocalSize()[0], matrix.getSize()[1]
        rows = sparse.csr_matrix(matrix.getValuesCSR()[::-1], shape)
        rows.eliminate_zeros()
        return cls(rows, form.arguments()[1].function_space())

    @classmethod
    def summed(cls, part: sparse.spmatrix, test: Any, trial: Any) -> "RowMatrix":
        """Add up the ranks' matrices, each a ``part`` with global numbers for both its rows and columns."""
        part = part.tocsr()
        if test.comm.size > 1:
            part = sum(test.comm.alltoall([part[first:last] for first, last in pairwise(_first_rows(test))]))
        return cls(part, trial)

    @classmethod
    def by_cells(cls, form: Callable[[Any, Any], Any], space: Any, dtype: Any) -> "RowMatrix":
        """Assemble a symmetric ``form(u, v)`` on a scalar ``space``, from the element matrices.

        For quadratic elements this is three times as fast as PETSc's insertion of each entry. On the broken
        space, the action on basis function ``k`` of every cell is column ``k`` of every element matrix.
        """
        broken = fd.FunctionSpace(space.mesh(), fd.BrokenElement(space.ufl_element()))
        own, nodes = broken.cell_node_map().values, space.dof_dset.lgmap.indices[space.cell_node_map().values]
        u, size = fd.Function(broken), nodes.shape[1]
        action, elements = form(u, fd.TestFunction(broken)), np.empty((len(nodes), size, size), dtype)
        for k, basis in enumerate(np.eye(size)):
            u.dat.data_wo[own] = basis
            elements[:, k] = fd.assemble(action).dat.data_ro[own]
        starts, shape = np.arange(nodes.size + 1), (nodes.size, space.dim())
        columns = sparse.csr_matrix((elements.ravel(), nodes.repeat(size, 0).ravel(), size * starts), shape)
        places = sparse.csr_matrix((np.ones(nodes.size, dtype), nodes.ravel(), starts), shape)
        return cls.summed(places.T.tocsr() @ columns, space, space)

    def __matmul__(self, fields: np.ndarray) -> np.ndarray:
        """Multiply this rank's rows of real or complex columns."""
        real = self.rows.dtype
        fields = np.ascontiguousarray(fields, np.result_type(real, 1j) if np.iscomplexobj(fields) else real)
        if self._comm.size > 1:
            fields = np.vstack(self._comm.alltoall([fields[some] for some in self._sent]))
        return (self.rows @ fields.view(real)).view(fields.dtype)


def _first_rows(space: Any) -> np.ndarray:
    """Return the global number of each rank's first unknown, followed by the count of all."""
    return space.dof_dset.layout_vec.getOwnershipRanges()
