"""Undo the calibration of a NIRFAST file that holds ``flamplitude`` alone."""

import numpy as np
from scipy import sparse

from ...fem.backend import MUMPS_OPTIONS, fd
from ...fem.domain import Domain
from ...fem.field_solver import FieldSolver
from ...geometry.arrays import MeshArrays
from ...geometry.surface import nearest_on_surface
from ...geometry.transfer import interpolation_matrix
from ...light.medium import Medium
from ...light.transport.diffusion import diffusion_form, diffusivity, escape_coefficient
from ..cases.optics import Optics
from ..cases.optodes import Layout

_NIRFAST_SOURCE_STRENGTH = np.cos(0.15)  # the real part of a unit source with NIRFAST's phase


def nirfast_excitation(domain: Domain, optics: Optics, layout: Layout, pairs: np.ndarray) -> np.ndarray:
    """Return NIRFAST's modelled excitation, by which it multiplies normalised Born ratios to calibrate them.

    Its detectors read the fluence, and its sources lie at a depth that the body's mean scattering sets.
    An amplitude that is not positive is NaN.
    """
    arrays, listed = domain.arrays, layout.listed["sources"]

    def source_loads(musp: np.ndarray) -> sparse.csr_matrix:
        positions = listed.positions
        if listed.nirfast is None or not listed.nirfast.fixed:
            positions = _at_depth(arrays, layout.sources.placed_on(arrays).points, musp[arrays.used].mean())
        loads = interpolation_matrix(arrays, positions).tolil()
        for source, cut_off in enumerate(listed.nirfast.cut_offs if listed.nirfast else ()):
            if cut_off:
                loads[source] = _wide_source(arrays, positions[source], cut_off)
        return loads.tocsr()

    loads = domain.on_root(source_loads, domain.local(optics.excitation.musp, "musp"))
    solver = _solver(domain, optics)
    fields = solver.solve(loads[:, domain.file_index].T)
    solver.release()
    detectors = domain.sampling(layout.detectors.placed_on(arrays).points)[:, domain.file_index]
    fluence = domain.vectors.total((detectors @ fields)[pairs[:, 1], pairs[:, 0]])
    return np.where(fluence > 0, _NIRFAST_SOURCE_STRENGTH * fluence, np.nan)


def _solver(domain: Domain, optics: Optics) -> FieldSolver:
    """Build a solver for NIRFAST's matrix, which integrates piecewise linear coefficients exactly."""
    medium, arrays = Medium.of(domain, optics.excitation, optics.refractive_index), domain.arrays
    mua, musp = (
        domain.local(value, "the optics") for value in (optics.excitation.mua, optics.excitation.musp)
    )
    form = diffusion_form(
        fd.TrialFunction(domain.space),
        fd.TestFunction(domain.space),
        kappa=domain.function(diffusivity(mua, musp)),
        mua=domain.function(mua),
        escape=domain.function(escape := escape_coefficient(medium.refractive_index)),
        lumping=0.0,
    )
    if arrays.dimension == 3:
        return FieldSolver(form)
    solver = FieldSolver(
        form, {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps", **MUMPS_OPTIONS}
    )
    # In 2D it leaves out the entry above the diagonal of each boundary edge's matrix.
    edges = np.sort(arrays.boundary_facets)
    lengths = np.linalg.norm(np.subtract(*arrays.points[edges.T]), axis=1)
    entries = lengths / 6 * domain.gather(escape)[edges].mean(axis=1)
    rows = domain.gather(np.arange(*solver.matrix.getOwnershipRange())).astype(int)[edges]
    for (row, column), entry in zip(rows.tolist(), entries, strict=True) if domain.comm.rank == 0 else ():
        solver.matrix.setValue(row, column, -entry, addv=True)
    solver.matrix.assemble()
    return solver


def _wide_source(arrays: MeshArrays, centre: np.ndarray, cut_off: float) -> np.ndarray:
    """Return the load of NIRFAST's Gaussian, interpolated linearly on the cells within the cut-off."""
    distances, corners = np.linalg.norm(arrays.points - centre, axis=1), arrays.dimension + 1
    within = (distances <= cut_off)[arrays.cells].all(axis=1)
    profile = np.exp(-(distances[arrays.cells[within]] ** 2) / 2) / np.sqrt(2 * np.pi)
    shares = (profile + profile.sum(axis=1, keepdims=True)) / (corners * (corners + 1))
    return np.bincount(
        arrays.cells[within].ravel(), (shares * arrays.cell_volumes[within, None]).ravel(), len(distances)
    )


def _at_depth(arrays: MeshArrays, points: np.ndarray, musp: float) -> np.ndarray:
    """Move surface points inwards by ``1 / musp``, or by 1 mm in a body under ten such lengths wide."""
    narrowest = np.ptp(arrays.points[arrays.used, :2], axis=0).min()
    depth = 1 / musp if 10 / musp <= narrowest else 1.0
    return points - depth * nearest_on_surface(arrays, points).normals
