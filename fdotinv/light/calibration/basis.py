"""The few patterns in which a calibration may change the optics: the body, its regions, and a coarse grid."""

from itertools import product
from typing import Any

import numpy as np
from scipy import sparse

from ...fem.domain import Domain
from .comparison import indicators

_KNOTS = 80  # of the smooth absorption; the fit's cost grows as the square of its parameters


class OpticsBasis:
    """The patterns on this rank's cells of a ``domain``: the user's mesh, or a coarser one of the same body.

    Attributes:
        regions: The matrix from a coefficient's parameters, the body's and then each region's, to its
            logarithm in each region.
        in_region: The regions' indicator functions, in columns.
        hats: The multilinear basis of the grid, in columns.
    """

    def __init__(self, domain: Domain, original: "OpticsBasis | None" = None) -> None:
        """Use the regions and the grid of an ``original`` basis, so that parameters mean the same in both."""
        self.domain, body = domain, original.domain if original else domain
        count = max(1, len(body.region_labels))
        self.regions = np.column_stack([np.ones(count), np.eye(count)])[:, : 1 + count * (count > 1)]
        places = np.array([body.region_labels.index(label) for label in domain.region_labels] or [0])
        self.in_region = indicators(places[domain.cell_regions], count)
        hats = _hat_functions(domain, body)
        weights = domain.vectors.total(np.ravel(hats.sum(axis=0)))
        self._knots: np.ndarray = original._knots if original else weights > 0.02 * weights.max()
        self.hats = hats[:, self._knots]

    def factors(self, mua: np.ndarray, musp: np.ndarray, smooth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the factors on ``mua`` and ``musp`` in each cell, from the parameters of their logs."""
        by_mua, by_musp = (self.in_region @ (self.regions @ part) for part in (mua, musp))
        return np.exp((by_mua + self.hats @ smooth).clip(-7, 7)), np.exp(by_musp.clip(-7, 7))

    @property
    def shares(self) -> np.ndarray:
        """Return each region's share of the cells."""
        counts = self.domain.vectors.total(np.ravel(self.in_region.sum(axis=0)))
        return counts / counts.sum()

    def prior_std(self, stated: Any) -> np.ndarray:
        """Return the standard deviations of a coefficient's parameters, from those ``stated`` by region."""
        domain = self.domain
        values = domain.cell_values(domain.coefficient(stated, "the optics' standard deviation"))
        sums, counts = (domain.vectors.total(self.in_region.T @ cells) for cells in (values, 1 + 0 * values))
        by_region = (sums / counts.clip(1)).clip(1e-6)
        return np.append(by_region.min(), by_region)[: self.regions.shape[1]]


def _hat_functions(domain: Domain, body: Domain) -> sparse.csc_matrix:
    """Evaluate, on this rank's cells, the multilinear basis of a coarse grid over the ``body``."""
    arrays = body.arrays
    step = (arrays.cell_volumes.sum() / _KNOTS) ** (1 / arrays.dimension)
    low, extent = arrays.points[arrays.used].min(axis=0), np.ptp(arrays.points[arrays.used], axis=0)
    intervals = np.rint(extent / step).clip(1).astype(int)
    corners = domain.arrays.points.take(domain.cell_vertices[: domain.cell_space.dof_dset.size].T, axis=0)
    shares, first = np.modf(((corners.mean(axis=0) - low) / extent * intervals).T)
    offsets = np.transpose(list(product((0, 1), repeat=arrays.dimension)))
    values = np.where(offsets[:, :, None], shares[:, None], 1 - shares[:, None]).prod(axis=0)
    knots = np.add.outer(*(np.ravel_multi_index(at, intervals + 1) for at in (offsets, first.astype(int))))
    places = np.tile(np.arange(knots.shape[1]), len(knots)), knots.ravel()
    return sparse.csc_matrix((values.ravel(), places), (knots.shape[1], np.prod(intervals + 1)))
