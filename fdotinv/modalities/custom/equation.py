"""Solve an equation that is given as a residual in UFL, and differentiate it at the solution."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import ufl
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives, extract_type

from ...errors import InputError
from ...fem.backend import MUMPS_OPTIONS, applied, configured_solver, fd, petsc_operator, unused_options
from ...solvers.operators import Operator, Space

DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps", **MUMPS_OPTIONS}

_NEWTON_STEPS = 50
_NEWTON_TOLERANCE = 1e-7  # of the last step over the state; the error that it leaves is about its square
_ROUND_OFF = 1e-13
_IMBALANCE = 0.02  # of sources and sinks, that quadrature can explain


def with_fixed_quadrature(form: Any) -> Any:
    """Pin a form's quadrature degree, so that its derivatives use the same rule and are exact."""
    integrals = []
    for integral in expand_derivatives(form).integrals():
        degree = int(np.max(estimate_total_polynomial_degree(integral)))
        integrals.append(integral.reconstruct(metadata={"quadrature_degree": degree, **integral.metadata()}))
    return ufl.Form(integrals)


def derivative_operator(form: Any, function: Any) -> Operator | None:
    """Assemble the derivative of a linear form by ``function``; ``None`` if the form lacks it."""
    if function not in form.coefficients():
        return None
    return petsc_operator(fd.assemble(fd.derivative(form, function), mat_type="aij").petscmat)


def values_of(function: Any) -> np.ndarray:
    """Copy this rank's degrees of freedom of a ``Function`` into a flat array."""
    with function.dat.vec_ro as vector:
        return vector.array_r.copy()


def set_values(function: Any, values: np.ndarray) -> None:
    """Set this rank's degrees of freedom of a ``Function`` from a flat array."""
    with function.dat.vec_wo as vector:
        vector.array_w[:] = values


class Tangent:
    """Solves with ``dR/du``, the residual's derivative by the state, with zero Dirichlet values.

    If constants are in its null space, as in a pure Neumann problem, it is ``floating``, and gives the
    solution whose mean is zero.
    """

    def __init__(self, equation: "Equation") -> None:
        self._free, self._space = equation.free, equation.vectors
        matrix = fd.assemble(equation.tangent_form, bcs=equation.bcs, mat_type="aij").petscmat
        self._right, self._left = matrix.createVecs()
        ones, diagonal = np.ones(len(self._free)), matrix.getDiagonal()
        tolerance = _ROUND_OFF * diagonal.norm()
        self.floating = equation.state.ufl_shape == () and all(
            self._space.norm(applied(product, self._right, self._left, ones)) < tolerance
            for product in (matrix.mult, matrix.multTranspose)
        )
        if self.floating:
            volumes = values_of(fd.assemble(fd.TestFunction(equation.state.function_space()) * fd.dx))
            self._mean = volumes / self._space.total(volumes.sum())
            if matrix.comm.rank == 0:
                diagonal.array[0] *= 2  # grounds one value, through which a balanced load sends nothing
            matrix.setDiagonal(diagonal)
        self._solver = configured_solver(matrix, equation.options)
        self._unchecked = {} if equation.options is DIRECT else equation.options

    def solve(self, load: np.ndarray, *, transposed: bool = False) -> np.ndarray:
        """Solve the tangent linear equation for this ``load`` or, if ``transposed``, the adjoint equation."""
        load = self._free * load
        if self.floating:
            load -= self._mean * self._space.total(load.sum())
        solution = applied(
            self._solver.solveTranspose if transposed else self._solver.solve, self._right, self._left, load
        )
        if self._unchecked:
            for warning in unused_options(self._solver, self._unchecked):
                warnings.warn(warning, stacklevel=1)
            self._unchecked = {}
        if self._solver.getConvergedReason() < 0 or not np.isfinite(self._space.norm(solution)):
            raise np.linalg.LinAlgError(
                f"PETSc could not solve the linearised equation (reason {self._solver.getConvergedReason()})."
            )
        return self._free * solution - (self._space.dot(self._mean, solution) if self.floating else 0.0)


class Equation:
    """Solves ``residual = 0`` for the Function ``state``. The mask ``free`` is 0 at Dirichlet nodes."""

    def __init__(self, residual: Any, state: Any, bcs: Sequence[Any], options: Mapping[str, Any]) -> None:
        self.residual, self.state, self.bcs, self.options = residual, state, list(bcs), options
        self.vectors = Space(state.comm)
        self.tangent_form = expand_derivatives(
            fd.derivative(residual, state, fd.TrialFunction(state.function_space()))
        )
        self.linear = state not in self.tangent_form.coefficients()
        mask = fd.Function(state.function_space()).assign(1)
        for condition in self.bcs:
            condition.apply(state)
            condition.zero(mask)
        self.free, self._initial = values_of(mask), values_of(state)
        self._latest = self._initial

    def shares_tangent_with(self, other: "Equation") -> bool:
        """Tell whether both equations are linear with the same matrix, so that one factorisation serves."""
        same_form = (
            self.linear and other.linear and _identity(self.tangent_form) == _identity(other.tangent_form)
        )
        return same_form and not self.vectors.total(int(np.any(self.free != other.free)))

    def solve(self, tangent: Tangent | None = None) -> Tangent:
        """Set ``state`` to the solution, and return the tangent there. A linear equation reuses any given."""
        if not self.linear:
            return self._newton()
        tangent = tangent or Tangent(self)
        set_values(self.state, self._initial - self._step(tangent, self._residual_at(self._initial)))
        return tangent

    def _newton(self) -> Tangent:
        """Run a damped Newton method from the last solution.

        A step is halved until the next simplified Newton correction is shorter than the full step, which is
        Deuflhard's natural monotonicity test.
        """
        # SNES would hide the tangent, which the adjoint needs, and cannot ground a free constant.
        u, norm = self._latest, self.vectors.norm
        residual = self._residual_at(u)
        for count in range(_NEWTON_STEPS):
            tangent = Tangent(self)
            step = (
                tangent.solve(residual) if count or u is not self._initial else self._step(tangent, residual)
            )
            if norm(step) <= _NEWTON_TOLERANCE * norm(u):
                self._latest = u - step
                set_values(self.state, self._latest)
                return Tangent(self)
            for length in 0.5 ** np.arange(20):
                residual = self._residual_at(u - length * step)
                if np.isfinite(norm(residual)) and norm(tangent.solve(residual)) < norm(step):
                    break
            else:
                break
            u = u - length * step
        raise np.linalg.LinAlgError("Newton's method did not solve the equation.")

    def _residual_at(self, values: np.ndarray) -> np.ndarray:
        """Set the state to these ``values``, and assemble the residual off the Dirichlet nodes."""
        set_values(self.state, values)
        return self.free * values_of(fd.assemble(self.residual))

    def _step(self, tangent: Tangent, residual: np.ndarray) -> np.ndarray:
        """Return the Newton correction, after checking that a pure Neumann problem's sources balance."""
        net, gross = self.vectors.total(np.array([residual.sum(), np.abs(residual).sum()]))
        if tangent.floating and abs(net) > _IMBALANCE * gross:
            raise InputError(
                "The equation has no solution: nothing can leave the body, yet its sources and sinks do not "
                "balance. Give a boundary condition, or balance them."
            )
        return tangent.solve(residual)


def _identity(form: Any) -> tuple[str, set[int]]:
    """Return a key that is equal for the same form in the same coefficients.

    ``Form.equals`` tells apart forms that differ only in the names of their summation indices.
    """
    return form.signature(), {id(term) for term in (*form.coefficients(), *extract_type(form, fd.Constant))}
