import gc
import warnings

import numpy as np
import pytest

import fdotinv as fi
from fdotinv.fem import startup
from fdotinv.fem.backend import PETSc, cholesky_options, configured_solver, fd
from fdotinv.fem.domain import Domain
from fdotinv.priors.form import StiffnessForm
from fdotinv.priors.stiffness import Stiffness
from tests.synthetic import box


def test_an_old_firedrake_is_refused_and_an_untested_one_is_warned_of():
    with pytest.raises(fi.InputError, match=r"supports Firedrake 2026\.10.*2025\.10\.2"):
        startup.check_release("2025.10.2")
    with pytest.warns(UserWarning, match="tested with"):
        startup.check_release("2027.4.0.dev0")
    with warnings.catch_warnings(action="error"):
        startup.check_release("2026.10.3")


def small_matrix():
    space = Domain.from_arrays(box([1, 1], [4, 4])).space
    u, v = fd.TrialFunction(space), fd.TestFunction(space)
    return fd.assemble(u * v * fd.dx).petscmat


def test_one_process_factorises_by_cholmod_wherever_petsc_has_it():
    matrix = small_matrix()
    try:
        configured_solver(matrix, {"pc_type": "cholesky", "pc_factor_mat_solver_type": "cholmod"})
    except PETSc.Error:
        pytest.skip("this PETSc has no CHOLMOD")
    assert configured_solver(matrix, cholesky_options(matrix.comm)).pc.getFactorSolverType() == "cholmod"


def test_importing_leaves_a_script_s_collector_alone(monkeypatch):
    monkeypatch.setattr(startup, "_skipped", [])
    frozen = gc.get_freeze_count()
    with startup.importing():
        pass
    assert gc.get_freeze_count() <= frozen and gc.isenabled()


def test_the_priorconditioner_heeds_nested_options_and_reports_unused_ones():
    domain = Domain.from_arrays(box([1, 1], [4, 4]))
    options = {"pc_type": "bjacobi", "sub": {"pc_type": "cholesky", "pc_tpye": "icc"}}
    stiffness = Stiffness(StiffnessForm(domain), exact=False, light=False, petsc_options=options)
    stiffness.update(np.ones(len(domain.arrays.cells)), None)
    solution = stiffness.solve(stiffness.multiply(domain.points[:, 0]))
    assert "did not use sub_pc_tpye." in stiffness.warnings[0]
    np.testing.assert_allclose(
        solution, domain.points[:, 0], atol=1e-9
    )  # which the blocks' default would miss


def test_a_pde_heeds_nested_options_and_refuses_a_real_block():
    space = fd.FunctionSpace(fd.UnitSquareMesh(4, 4), "CG", 1)

    def model(space, **more):
        def residual(u, v, m):
            return (fd.inner(fd.grad(u), fd.grad(v)) + m * u * v - v) * fd.dx

        return fi.PDEModel(space, residual, unknowns=fi.Unknown("m"), **more)

    with pytest.warns(UserWarning, match=r"did not use ksp_rtoll\."):
        readings = model(
            space, petsc_options={"ksp": {"type": "preonly", "rtoll": 1}, "pc": {"type": "lu"}}
        ).predict(2.0)
    np.testing.assert_allclose(readings, 0.5)
    with pytest.raises(fi.InputError, match='"R"'):
        model(space * fd.FunctionSpace(space.mesh(), "R", 0))
