"""The discretisation error of the readings, estimated as their difference from those of quadratic elements.

One two-grid cycle, with the linear elements' factor as its coarse solver, finds about nine tenths of that
difference, and nothing larger is factorised.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from ...fem.backend import fd
from ...fem.domain import Domain
from ...fem.row_matrix import RowMatrix
from ...geometry.profiles import gaussian_quadratures
from ..instruments.instrument import Instrument
from .fields import Fields

_SMOOTHING_STEPS, _PROJECTION_STEPS = 6, 3
_SOURCES_AT_ONCE = 16
_NARROWEST = 0.2  # of a cell: a narrower Gaussian is a point


def quadratic_exitance(fields: Fields, instrument: Instrument, dtype: Any = float) -> np.ndarray:
    """Return the exitance of quadratic elements, from the diffusion ``fields`` of an instrument on linear
    ones.

    It is projected in L2 on the linear elements of the skin, so that any readout can read it. The
    difference is computed in the precision of ``dtype``, and single precision halves the time of that.
    """
    light, domain = fields.light, instrument.domain
    space, test = fd.FunctionSpace(domain.mesh, "CG", 2), fd.TestFunction(domain.space)
    steady = _assembled(light.real_form, space, dtype)
    delay = _assembled(light.delay_form, space, dtype) if light.frequency else None
    jacobi = 1 / np.add.reduceat(np.abs(steady.rows.data), steady.rows.indptr[:-1])[:, None]
    ends = _ends(domain, space)
    interpolation = _prolongation(domain, space, ends).astype(dtype)
    sources = _loads(ends, fields.loads, instrument).astype(dtype)
    prolong = RowMatrix.summed(interpolation, space, domain.space)
    restrict = RowMatrix.summed(interpolation.T, domain.space, space)
    on_skin, skin_mass = (RowMatrix.of(fd.TrialFunction(V) * test * fd.ds) for V in (space, domain.space))
    areas = fd.assemble(test * fd.ds).dat.data_ro[:, None].clip(1e-300)

    def operator(fine: np.ndarray) -> np.ndarray:
        return steady @ fine - 1j * (delay @ fine) if delay else steady @ fine

    projected = np.zeros_like(fields.sources)
    for start in range(0, projected.shape[1], _SOURCES_AT_ONCE):
        some = slice(start, start + _SOURCES_AT_ONCE)
        residual = sources[:, some].toarray(order="C") - operator(prolong @ fields.sources[:, some])
        change = _smoothed(steady, jacobi, residual.copy())
        change += prolong @ light.solve(restrict @ (residual - operator(change)))
        moments = on_skin @ change
        for _ in range(_PROJECTION_STEPS):  # of Jacobi, which stays local where an exact inverse would ring
            projected[:, some] += (moments - skin_mass @ projected[:, some]) / areas
    return light.transport.exitance(fields.sources + projected)


def _assembled(form: Callable[[Any, Any], Any], space: Any, dtype: Any) -> RowMatrix:
    """Assemble with exact quadrature, in place of that of linear elements."""

    def exact(u: Any, v: Any) -> Any:
        return fd.Form(
            [part.reconstruct(metadata={"quadrature_degree": 4}) for part in form(u, v).integrals()]
        )

    return RowMatrix.by_cells(exact, space, dtype)


def _smoothed(matrix: RowMatrix, jacobi: np.ndarray, residual: np.ndarray) -> np.ndarray:
    """Solve for the ``residual`` roughly, by Chebyshev's iteration of the fourth kind, and overwrite it.

    The preconditioner is l1 Jacobi, whose spectrum needs no estimate.
    """
    step = 4 / 3 * jacobi * residual
    change = step.copy()
    for k in range(1, _SMOOTHING_STEPS):
        residual -= matrix @ step
        step *= (2 * k - 1) / (2 * k + 3)
        step += (8 * k + 4) / (2 * k + 3) * jacobi * residual
        change += step
    return change


def _prolongation(domain: Domain, space: Any, ends: np.ndarray) -> sparse.coo_matrix:
    """Build this rank's part of the map from linear to quadratic nodes: the mean of each one's ``ends``."""
    numbers = np.zeros(len(domain.arrays.points), dtype=int)
    numbers[domain.file_index_with_halo] = domain.space.dof_dset.lgmap.indices
    places = np.tile(space.dof_dset.lgmap.indices[: ends.shape[1]], 2), numbers[ends.ravel()]
    return sparse.coo_matrix((np.full(ends.size, 0.5), places), (space.dim(), domain.space.dim()))


def _loads(ends: np.ndarray, linear: Any, instrument: Instrument) -> Any:
    """Build the sources' loads on the quadratic nodes, each of the same strength as its ``linear`` one.

    In barycentric coordinates the basis is ``b_i (2 b_i - 1)`` at a vertex and ``4 b_i b_j`` on an edge.
    """
    domain, widths = instrument.domain, instrument.sources.width
    strengths, count = domain.vectors.total(np.ravel(linear.sum(axis=0))), len(domain.arrays.points)
    centroids = domain.sampling(domain.vectors.total(linear.T @ domain.points) / strengths[:, None])
    nodes = sparse.csr_array((np.arange(1, ends.shape[1] + 1), ends), (count, count))  # 0 if another rank's
    entries = []
    for k, (corners, b, weights) in enumerate(
        gaussian_quadratures(domain.arrays, instrument.entries, widths)
    ):
        if widths[k] <= _NARROWEST * domain.arrays.spacing:
            corners, b, weights = centroids[k].indices[None], centroids[k].data[None], np.ones((1, 1))
        i, j = np.triu_indices(corners.shape[1])
        rows = nodes[*np.sort([corners[:, i].ravel(), corners[:, j].ravel()], axis=0)]
        values = strengths[k] * weights @ (b[:, i] * np.where(i == j, 2 * b[:, i] - 1, 4 * b[:, j]))
        entries.append((values.ravel(), rows, np.full(len(rows), k)))
    values, *places = map(np.concatenate, zip(*entries, strict=True))
    return sparse.csc_matrix((values, places), (ends.shape[1] + 1, len(widths)))[1:]


def _ends(domain: Domain, space: Any) -> np.ndarray:
    """Find, for each local node of quadratic elements, the two vertices that it lies between."""
    numbers = domain.file_index.astype(float)
    mean, square = (fd.Function(space).interpolate(domain.function(numbers**k)).dat.data_ro for k in (1, 2))
    half = np.sqrt((square - mean**2).clip(0))
    return np.rint([mean - half, mean + half]).astype(int)
