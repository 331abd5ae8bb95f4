"""The stiffness matrix ``M = (c grad u, grad v)`` of one field, for a diffusivity ``c`` on each cell."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..backend import PETSc, applied, cholesky_options, configured_solver, fd
from ..errors import InputError
from ..geometry.domain import Domain, lumped
from ..solvers.operators import Map, Operator

# The diffusivity jumps by orders of magnitude, and GAMG's own smoother is too weak for that.
MULTIGRID = {
    "ksp_type": "preonly",
    "pc_type": "gamg",
    "mg_levels_ksp_type": "chebyshev",
    "mg_levels_ksp_max_it": 2,
    "mg_levels_pc_type": "bjacobi",
    "mg_levels_sub_pc_type": "icc",
}
# Where that cycle would cost more than the model: small plain aggregates that stop at the jumps.
LIGHT_MULTIGRID = MULTIGRID | {
    "pc_gamg_agg_nsmooths": 0,
    "pc_gamg_threshold": 0.05,
    "pc_gamg_aggressive_coarsening": 0,
    "mg_levels_ksp_max_it": 1,
}
_SHIFT = 0.1  # times the weighted mass over the squared diameter: constants must cost something
_HOLD = 10.0  # times the diagonal


class Stiffness:
    def __init__(self, domain: Domain, *, exact: bool, light: bool, petsc_options: Mapping[str, Any]) -> None:
        self.domain = domain
        self._preset = cholesky_options(domain.comm) if exact else LIGHT_MULTIGRID if light else MULTIGRID
        self._users_options = petsc_options
        self._image, self._diffusivity = fd.Function(domain.space), fd.Function(domain.cell_space)
        u, v, c = fd.TrialFunction(domain.space), fd.TestFunction(domain.space), self._diffusivity
        shift = fd.Constant(_SHIFT / domain.arrays.diameter**2)
        self._mass_form = shift * c * v * lumped(fd.dx)
        self._form = c * fd.inner(fd.grad(u), fd.grad(v)) * fd.dx(degree=0)
        self._assembled = fd.assemble(self._form, mat_type="aij")
        self._matrix = self._assembled.petscmat
        self._source, self._target = self._matrix.createVecs()
        self._solver: Any = None
        self._shifted: Any = None
        self._shifted_solver: Any = None
        cell = fd.TestFunction(domain.cell_space)
        self.volumes = fd.assemble(cell * fd.dx(degree=0)).dat.data_ro.copy()
        gradient = fd.grad(self._image)
        self._squares = fd.inner(gradient, gradient) * cell * fd.dx(degree=0)

    def gradient_sizes(self, f: np.ndarray) -> np.ndarray:
        """``|grad f|`` on each of this rank's cells."""
        self._image.dat.data_wo[:] = f
        return np.sqrt(fd.assemble(self._squares).dat.data_ro / self.volumes)

    def update(self, diffusivity: np.ndarray, held: np.ndarray | None) -> None:
        self._scale = self.domain.vectors.maximum(diffusivity)
        self._diffusivity.dat.data_wo[:] = diffusivity / self._scale
        fd.assemble(self._form, tensor=self._assembled)
        self._diagonal = fd.assemble(self._mass_form).dat.data_ro.copy()
        if held is not None:
            self._diagonal += _HOLD * held * self._matrix.getDiagonal(self._source).array_r
        _add_diagonal(self._matrix, self._diagonal)
        self._solver = _kept_if_a_factor(self._solver)

    def multiply(self, f: np.ndarray) -> np.ndarray:
        return applied(self._matrix.mult, self._source, self._target, f) * self._scale

    def solve(self, p: np.ndarray) -> np.ndarray:
        if self._solver is None:
            self._solver = self._solver_for(self._matrix)
        return applied(self._solver.solve, self._source, self._target, p) / self._scale

    def play_safe(self) -> bool:
        """Change to the factor for good, if the solver is our own cycle."""
        if self._users_options or self._preset["pc_type"] != "gamg":
            return False
        self._preset, self._solver, self._shifted_solver = cholesky_options(self.domain.comm), None, None
        return True

    def shifted_inverse(self, diagonal: np.ndarray) -> Map:
        if self._shifted is None:
            self._shifted = self._matrix.duplicate()
        self._matrix.copy(self._shifted, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        _add_diagonal(self._shifted, diagonal / self._scale)
        self._shifted_solver = _kept_if_a_factor(self._shifted_solver)
        if self._shifted_solver is None:
            self._shifted_solver = self._solver_for(self._shifted)
        return lambda p: applied(self._shifted_solver.solve, self._source, self._target, p) / self._scale

    def own_block(self) -> sparse.csr_matrix:
        offsets, columns, values = self._matrix.getDiagonalBlock().getValuesCSR()
        return sparse.csr_matrix((self._scale * values, columns, offsets), shape=(self.domain.size,) * 2)

    def factor(self) -> Operator:
        """``L``: the weighted gradient on each cell, and then the root of the added diagonal."""
        gradient, (image, cells) = self._gradient, self._gradient.createVecs()
        weights = np.sqrt(self._scale * self._diffusivity.dat.data_ro / self.volumes)
        weights = np.repeat(weights, self.domain.arrays.dimension)
        root, rows = np.sqrt(self._scale * self._diagonal), len(weights)
        return Operator(
            (rows + len(root), len(root)),
            lambda f: np.concatenate([weights * applied(gradient.mult, image, cells, f), root * f]),
            lambda y: applied(gradient.multTranspose, cells, image, weights * y[:rows]) + root * y[rows:],
            self.domain.vectors,
            self.domain.vectors,
        )

    def _solver_for(self, matrix: Any) -> Any:
        try:
            return configured_solver(matrix, {**self._preset, **self._users_options})
        except PETSc.Error as error:
            if not self._users_options:
                raise
            cause = str(error).splitlines()[-1].partition("] ")[2]
            raise InputError(f"petsc_options: PETSc refused {dict(self._users_options)}: {cause}") from None

    @cached_property
    def _gradient(self) -> Any:
        w = fd.TestFunction(fd.VectorFunctionSpace(self.domain.mesh, "DG", 0))
        form = fd.inner(fd.grad(fd.TrialFunction(self.domain.space)), w) * fd.dx(degree=0)
        return fd.assemble(form, mat_type="aij").petscmat


def _kept_if_a_factor(solver: Any) -> Any:
    """A factor reuses its ordering. GAMG set up again would never have more levels than the last time."""
    if solver is not None and solver.pc.getType() == "gamg":
        solver.destroy()
        return None
    return solver


def _add_diagonal(matrix: Any, values: np.ndarray) -> None:
    diagonal = matrix.createVecLeft()
    diagonal.array_w[:] = values
    matrix.setDiagonal(diagonal, addv=True)
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    diagonal.destroy()
