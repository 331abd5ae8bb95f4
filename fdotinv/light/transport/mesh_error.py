"""The discretisation error of the readings, estimated as their difference from those of quadratic elements.

One two-grid cycle, with the linear elements' factor as its coarse solver, finds about nine tenths of that
difference, and nothing larger is factorised.
"""

from typing import Any

import numpy as np
from scipy import sparse

from ...fem.backend import block_product, fd
from ...fem.domain import Domain
from ...solvers.operators import Map
from ..instruments.instrument import Instrument
from .fields import Fields

_SMOOTHING_STEPS, _PROJECTION_STEPS = 6, 3
_SOURCES_AT_ONCE = 10
_NARROWEST = 0.2  # of a cell: a narrower Gaussian is a point


def quadratic_exitance(fields: Fields, instrument: Instrument) -> np.ndarray:
    """Return the exitance of quadratic elements, from the diffusion ``fields`` of an instrument on linear
    ones.

    It is projected in L2 on the linear elements of the skin, so that any readout can read it.
    """
    light, domain = fields.light, instrument.domain
    space = fd.FunctionSpace(domain.mesh, "CG", 2)
    u, v = fd.TrialFunction(space), fd.TestFunction(space)

    def assembled(form: Any) -> Any:
        """Assemble with exact quadrature, in place of that of linear elements."""
        exact = [integral.reconstruct(metadata={"quadrature_degree": 4}) for integral in form.integrals()]
        return fd.assemble(fd.Form(exact), mat_type="aij").petscmat

    matrix = assembled(light.real_form(u, v))
    jacobi, steady = 1 / _l1_norms(matrix)[:, None], block_product(matrix)
    delay = block_product(assembled(light.delay_form(u, v))) if light.frequency else None
    matrix = fd.assemble(fd.interpolate(fd.TrialFunction(domain.space), space), mat_type="aij").petscmat
    prolong, restrict = block_product(matrix), block_product(matrix.copy().transpose())
    sources = _loads(domain, space, fields.loads, instrument.entries.points, instrument.sources.width)
    test = fd.TestFunction(domain.space)
    on_skin = block_product(assembled(u * test * fd.ds))
    areas = fd.assemble(test * fd.ds).dat.data_ro[:, None].clip(1e-300)

    def residual(loads: np.ndarray, fine: np.ndarray) -> np.ndarray:
        return loads - (steady(fine) - 1j * delay(fine) if delay else steady(fine))

    projected = fields.sources.copy()
    for start in range(0, projected.shape[1], _SOURCES_AT_ONCE):
        some = slice(start, start + _SOURCES_AT_ONCE)
        loads, fine = sources[:, some].toarray(order="C"), prolong(fields.sources[:, some])
        _smooth(fine, steady, jacobi, residual(loads, fine))
        fine += prolong(light.solve(restrict(residual(loads, fine))))
        for _ in range(_PROJECTION_STEPS):  # of Jacobi, which stays local where an exact inverse would ring
            projected[:, some] += on_skin(fine - prolong(projected[:, some])) / areas
    return light.transport.exitance(projected)


def _l1_norms(matrix: Any) -> np.ndarray:
    starts, _, entries = matrix.getValuesCSR()
    return np.add.reduceat(np.abs(entries, out=entries), starts[:-1])


def _smooth(fields: np.ndarray, product: Map, jacobi: np.ndarray, residual: np.ndarray) -> None:
    """Apply Chebyshev's iteration of the fourth kind to l1 Jacobi, whose spectrum needs no estimate."""
    step = 4 / 3 * jacobi * residual
    for k in range(1, _SMOOTHING_STEPS):
        fields += step
        residual -= product(step)
        step *= (2 * k - 1) / (2 * k + 3)
        step += (8 * k + 4) / (2 * k + 3) * jacobi * residual
    fields += step


def _loads(domain: Domain, space: Any, linear: Any, centres: np.ndarray, widths: np.ndarray) -> Any:
    """Build the optodes' loads on ``space``, each of the same strength as its ``linear`` one."""
    arrays, total = domain.arrays, domain.vectors.total
    strengths = total(np.ravel(linear.sum(axis=0)))
    hats = domain.sampling(total(linear.T @ domain.points) / strengths[:, None])
    ends = _ends(domain, space)
    first, second = (hats[:, end].T.tocsc() for end in ends)
    on_vertex = sparse.diags(np.equal(*ends) * 1.0)
    points = (4 * first.multiply(second) - on_vertex @ (2 * first.multiply(second) + first)).tocsc()
    centre, width = fd.Constant(centres[0]), fd.Constant(1.0)
    offset = fd.SpatialCoordinate(domain.mesh) - centre
    profile = fd.exp(-fd.inner(offset, offset) / (2 * width**2)) * fd.TestFunction(space) * fd.ds(degree=10)
    columns = []
    for k in range(len(widths)):
        columns.append(points[:, [k]])
        if widths[k] > _NARROWEST * arrays.spacing:
            centre.assign(centres[k])
            width.assign(widths[k])
            load = fd.assemble(profile).dat.data_ro
            if (integral := total(load.sum())) > 0:
                columns[k] = sparse.csc_matrix((load * (np.abs(load) > 1e-7 * integral) / integral)[:, None])
    return (sparse.hstack(columns) @ sparse.diags(strengths)).tocsc()


def _ends(domain: Domain, space: Any) -> np.ndarray:
    """Find, for each local node of quadratic elements, the two vertices that it lies between."""
    numbers = domain.file_index.astype(float)
    mean, square = (fd.Function(space).interpolate(domain.function(numbers**k)).dat.data_ro for k in (1, 2))
    half = np.sqrt((square - mean**2).clip(0))
    return np.rint([mean - half, mean + half]).astype(int)
