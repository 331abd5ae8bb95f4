"""The linear map from the light that leaves the body to readings, and its adjoint.

The *exitance* is the outward flux at this rank's vertices, with a column for each source.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ...fem.backend import shared_operator
from ...fem.stored_fields import FieldProducts
from ...geometry.pixels import MOST_TILES
from ...solvers.operators import Map, Operator, Space

MOST_STORED_DETECTORS = 1500  # beyond this, a block solve over the sources is the cheaper product
_NEGLIGIBLE = 1e-20  # of a sensitivity's peak; smaller values would become subnormal, which is slow


@dataclass(frozen=True, eq=False)
class Readout:
    """Detectors that any source may shine on, such as fibres or the tiles of a fixed camera.

    A reading is ``gain profile_d . exitance_s``.

    Attributes:
        profiles: A column for each detector, of its weights on this rank's vertices.
        pairs: For each reading, the indices of its source and its detector.
        sources: How many there are.
        vertices: The space over which the vertices are distributed.
        gains: One for each reading, if they differ by their exposures.
    """

    profiles: sparse.csc_matrix
    pairs: np.ndarray
    sources: int
    vertices: Space
    gains: np.ndarray | float = 1.0

    def read(self, exitance: np.ndarray) -> np.ndarray:
        """Return the readings of the sources' ``exitance``."""
        return self.pick((self.profiles.T @ exitance).T)

    def adjoint(self, readings: np.ndarray) -> np.ndarray:
        """Apply the transpose of ``read``."""
        return self.profiles @ self.table(readings).T

    def pick(self, part: np.ndarray) -> np.ndarray:
        """Add up the ranks' parts of a table by source and detector, in the entries that are read."""
        return self.gains * self.vertices.total(part[self.pairs[:, 0], self.pairs[:, 1]])

    def table(self, readings: np.ndarray) -> np.ndarray:
        """Apply the transpose of ``pick``."""
        shape = (self.sources, self.profiles.shape[1])
        return sparse.coo_matrix((self.gains * readings, self.pairs.T), shape).toarray()

    def only(self, readings: np.ndarray) -> "tuple[np.ndarray, Readout]":
        """Return the sources that these ``readings`` have, and a readout of them by those sources alone."""
        (sources, detectors), ends = zip(
            *(np.unique(end, return_inverse=True) for end in self.pairs[readings].T), strict=True
        )
        gains = np.broadcast_to(self.gains, len(self.pairs))[readings]
        return sources, Readout(
            self.profiles[:, detectors], np.column_stack(ends), len(sources), self.vertices, gains
        )

    @property
    def worth_storing(self) -> bool:
        """Tell whether products from a stored field for each detector are cheaper than those by solves."""
        return self.profiles.shape[1] <= MOST_STORED_DETECTORS

    def stored_products(self, fluence: np.ndarray, light: Any, dtype: Any) -> tuple[Map, Map]:
        """Return the map from ``h`` to the readings of the inner sources ``h * fluence``, and its transpose.

        By reciprocity a reading is ``sum(h fluence_s importance_d)``. The ``light`` gives each detector's
        importance.
        """
        stored = FieldProducts(fluence, light.importance(self.profiles, dtype), dtype)
        return lambda h: self.pick(stored.table(h)), lambda b: stored.density(self.table(b))

    def distributed(self) -> "DistributedReadout | None":
        """Share the readings out among the ranks, if they are so many that this pays."""
        return None


class ImageReadout(Readout):
    """Detectors that each serve one source, such as a camera's pixels: reading ``k`` is detector ``k``."""

    def read(self, exitance: np.ndarray) -> np.ndarray:
        """Return the readings of the sources' ``exitance``."""
        return self.vertices.total(self._matrix @ exitance.ravel())

    def adjoint(self, readings: np.ndarray) -> np.ndarray:
        """Apply the transpose of ``read``."""
        return (self._matrix.T @ readings).reshape(-1, self.sources)

    @property
    def worth_storing(self) -> bool:
        """Tell whether products from a stored field for each reading are cheaper than those by solves."""
        return len(self.pairs) <= MOST_TILES * self.sources

    def stored_products(self, fluence: np.ndarray, light: Any, dtype: Any) -> tuple[Map, Map]:
        """Do as ``Readout`` does. No two sources share a detector, so the matrix itself is stored."""
        rows, scales = np.empty((len(self.pairs), len(fluence)), dtype), np.empty(len(self.pairs))
        for source in range(self.sources):
            image = np.flatnonzero(self.pairs[:, 0] == source)
            block = light.importance(self.profiles[:, image]) * fluence[:, [source]]
            scales[image] = np.abs(block).max(axis=0, initial=1e-300)
            block /= scales[image]
            rows[image] = np.where(np.abs(block) > _NEGLIGIBLE, block, 0.0).T
        return lambda h: self.vertices.total(scales * scaled_product(rows, h)), lambda b: scaled_product(
            rows.T, scales * b
        )

    def distributed(self) -> "DistributedReadout | None":
        """Give each rank an equal run of the readings, if there are several ranks."""
        if not self.vertices.distributed:
            return None
        comm = self.vertices.comm
        first, last = (len(self.pairs) * rank // comm.size for rank in (comm.rank, comm.rank + 1))
        matrix = shared_operator(self._matrix.T.tocsr(), last - first, comm)
        return DistributedReadout(slice(first, last), matrix, self.sources)

    @cached_property
    def _matrix(self) -> sparse.csr_matrix:
        """Return the readout as one matrix on the flattened exitance."""
        rows = self.profiles.T
        columns = rows.indices.astype(int) * self.sources + np.repeat(self.pairs[:, 0], np.diff(rows.indptr))
        return sparse.csr_matrix(
            (rows.data, columns, rows.indptr), (rows.shape[0], rows.shape[1] * self.sources)
        )


@dataclass(frozen=True, eq=False)
class DistributedReadout:
    """A readout of this rank's ``rows`` of the readings alone."""

    rows: slice
    transpose: Operator
    sources: int

    def read(self, exitance: np.ndarray) -> np.ndarray:
        """Return this rank's readings of the sources' ``exitance``."""
        return self.transpose.rmatvec(exitance.ravel())

    def adjoint(self, readings: np.ndarray) -> np.ndarray:
        """Apply the transpose of ``read``."""
        return self.transpose.matvec(readings).reshape(-1, self.sources)


def scaled_product(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """Multiply in the matrix's precision, whatever the vector's scale."""
    scale = float(np.abs(vector).max(initial=0)) or 1.0
    return (matrix @ (vector / scale).astype(matrix.dtype)).astype(float) * scale
