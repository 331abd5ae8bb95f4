"""A sparse matrix whose products are shared out among the ranks, as well as its columns."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from .backend import PETSc, applied


class SharedRows:
    """Each rank gives all the rows of its own ``columns``, and ``owns`` an equal run of the rows.

    A product sends a row's sum only from the ranks that have entries in it, to the one that owns it.
    """

    def __init__(self, columns: sparse.csr_matrix, comm: Any) -> None:
        first, last = (columns.shape[0] * rank // comm.size for rank in (comm.rank, comm.rank + 1))
        self.owns, turned = slice(first, last), columns.T.tocsr()
        places = (part.astype(PETSc.IntType) for part in (turned.indptr, turned.indices))
        sizes = (columns.shape[1], None), (last - first, columns.shape[0])
        self._turned = PETSc.Mat().createAIJ(sizes, csr=(*places, turned.data), comm=comm)
        self._rows, self._columns = self._turned.createVecs()

    def product(self, values: np.ndarray) -> np.ndarray:
        return applied(self._turned.multTranspose, self._columns, self._rows, values)

    def transposed_product(self, values: np.ndarray) -> np.ndarray:
        return applied(self._turned.mult, self._rows, self._columns, values)
