"""Solves a transport equation for continuous or modulated light.

Light that is modulated at the angular frequency ``omega`` obeys ``(K - i M) u = q``. ``K`` is the operator of
continuous light, and ``M`` that of an absorption ``omega / c``. The argument of ``u = a + i b`` is positive
for a delay. We solve the real system ``K a + M b = Re q`` and ``M a - K b = -Im q``. With these signs it is
symmetric and quasi-definite, so it is factorised without pivoting and in half the work of LU. Where a factor
does not fit, GMRES solves it with a V-cycle on ``K`` for each part in turn.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from ...fem.backend import MUMPS_OPTIONS, fd
from ...fem.field_solver import FieldSolver
from ..medium import Medium
from ..modulation import delay_rate
from .transport import Transport

QUASI_DEFINITE = {
    "ksp_type": "preonly",
    "pc_type": "cholesky",
    "pc_factor_mat_solver_type": "mumps",
    **MUMPS_OPTIONS,
    "mat_mumps_cntl_1": 0.0,  # no pivoting
}
BY_PARTS = {
    "ksp_type": "gmres",
    "ksp_pc_side": "right",
    "ksp_gmres_restart": 60,
    "ksp_max_it": 1000,
    "pc_type": "fieldsplit",
    "fieldsplit_ksp_type": "preonly",
    "fieldsplit_pc_type": "gamg",
}


class LightSolver:
    """The light of a ``transport`` equation at a ``frequency`` in MHz. At 0 its fields are real.

    The matrix is assembled and factorised when it is first needed, and again after a ``release``. With a
    ``damping`` in 1/ns, the fields are the Laplace transform of a pulse's light at that rate.
    """

    def __init__(self, transport: Transport, frequency: float = 0.0, *, damping: float = 0.0) -> None:
        self.transport, self.frequency, self.medium = transport, frequency, transport.medium
        self.damping = damping
        self._solver: FieldSolver | None = None

    @classmethod
    def at(cls, transport: Transport, z: complex) -> "LightSolver":
        """Return the solver of the transform at ``z`` in 1/ns, which is a real rate or ``-i omega``."""
        return cls(transport, -500 / np.pi * z.imag, damping=z.real)

    def in_medium(self, medium: Medium) -> "LightSolver":
        """Return the solver for other optics. It takes over this one's factor, whose ordering stays valid."""
        other = type(self)(replace(self.transport, medium=medium), self.frequency, damping=self.damping)
        if self._solver is not None and self._solver.direct:
            other._solver, self._solver = self._solver, None
            other._solver.refactorise(other._form())
        self.release()
        return other

    def delay_form(self, u: Any, v: Any) -> Any:
        """Return the UFL form of ``M``."""
        rate = self.medium.domain.function(delay_rate(self.frequency, self.medium.refractive_index))
        return self.transport.absorption_form(rate, u, v)

    def time_form(self, u: Any, v: Any) -> Any:
        """Return the UFL form of the absorption ``n / c`` in ns/mm, which multiplies the time derivative."""
        slowness = self.medium.domain.function(delay_rate(500 / np.pi, self.medium.refractive_index))
        return self.transport.absorption_form(slowness, u, v)

    def real_form(self, u: Any, v: Any) -> Any:
        """Return the UFL form of ``K``, with any damping."""
        steady = self.transport.form(u, v)
        return steady + fd.Constant(self.damping) * self.time_form(u, v) if self.damping else steady

    def arguments(self) -> tuple[Any, Any]:
        """Return the trial and the test function of the real system."""
        domain, size = self.medium.domain, self.transport.components * (2 if self.frequency else 1)
        space = fd.VectorFunctionSpace(domain.mesh, "CG", 1, dim=size) if size > 1 else domain.space
        return fd.TrialFunction(space), fd.TestFunction(space)

    @property
    def direct(self) -> bool:
        """Tell whether the solves use a factor, as opposed to multigrid."""
        return self._field_solver().direct

    def solve(self, loads: Any, dtype: Any = float, near: np.ndarray | None = None) -> np.ndarray:
        """Return a field for each column of ``loads``, which are sparse and real, or dense.

        Multigrid starts from any fields that are known to be ``near`` them.
        """
        if not self.frequency:
            return self._field_solver().solve(loads, dtype, near)
        real = (
            sparse.kron(loads, [[1.0], [0.0]], "csc")
            if sparse.issparse(loads)
            else _interleaved(loads.conj())
        )
        parts = self._field_solver().solve(real, near=None if near is None else _interleaved(near))
        return parts[::2] + 1j * parts[1::2]

    def emitted(self, powers: np.ndarray) -> np.ndarray:
        """Return the exitance of isotropic sources with these ``powers`` at the vertices."""
        return self.transport.exitance(self.solve(self.transport.source_loads(powers)))

    def importance(self, profiles: Any, dtype: Any = float) -> np.ndarray:
        """Apply the transpose of ``emitted``: what each detector reads of a unit source at each vertex."""
        return self.transport.fluence(self.solve(self.transport.detector_loads(profiles), dtype))

    def release(self) -> None:
        """Free the factor now, since it may be most of the memory in use."""
        if self._solver is not None:
            self._solver.release()
        self._solver = None

    def _field_solver(self) -> FieldSolver:
        if self._solver is None:
            self._solver = FieldSolver(self._form(), *((QUASI_DEFINITE, BY_PARTS) if self.frequency else ()))
        return self._solver

    def _form(self) -> Any:
        steady, delay, size = self.real_form, self.delay_form, 2 * self.transport.components
        u, v = self.arguments()
        if not self.frequency:
            return steady(u, v)
        (a, b), (p, q) = (
            [w[k] if size == 2 else fd.as_vector([w[j] for j in range(k, size, 2)]) for k in (0, 1)]
            for w in (u, v)
        )
        return steady(a, p) + delay(b, p) + delay(a, q) - steady(b, q)


def _interleaved(fields: np.ndarray) -> np.ndarray:
    """Return a row for each unknown's real part, followed by one for its imaginary part."""
    return np.stack([fields.real, fields.imag], axis=1).reshape(-1, fields.shape[1])
