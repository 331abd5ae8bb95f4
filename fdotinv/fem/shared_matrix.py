"""A sparse matrix between two kinds of vectors that are both shared out among the ranks."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from .backend import PETSc, applied


class SharedMatrix:
    """Each rank gives its own ``rows``, and owns the next run of so many ``columns``.

    A product sends a value only between its owner and the ranks whose rows need it.
    """

    def __init__(self, rows: sparse.csr_matrix, columns: int, comm: Any) -> None:
        rows.sum_duplicates()
        places = (part.astype(PETSc.IntType) for part in (rows.indptr, rows.indices))
        sizes = (rows.shape[0], None), (columns, None)
        self._matrix = PETSc.Mat().createAIJ(sizes, csr=(*places, rows.data), comm=comm)
        self._columns, self._rows = self._matrix.createVecs()

    def product(self, values: np.ndarray) -> np.ndarray:
        return applied(self._matrix.mult, self._columns, self._rows, values)

    def transposed_product(self, values: np.ndarray) -> np.ndarray:
        return applied(self._matrix.multTranspose, self._rows, self._columns, values)
