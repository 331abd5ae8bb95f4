"""One assembled operator, solved for many right-hand sides."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from ..backend import PETSc, cholesky_options, configured_solver, fd

_BLOCK = 40  # right-hand sides at once: enough for matrix-matrix speed, and little memory


class FieldSolver:
    """Solves a bilinear form; by default it must be symmetric and positive definite."""

    def __init__(self, form: Any, options: Mapping[str, Any] | None = None) -> None:
        self.matrix = fd.assemble(form, mat_type="aij").petscmat
        if options is None:
            self.matrix.setOption(PETSc.Mat.Option.SPD, True)
            options = cholesky_options(self.matrix.comm)
        self._solver = configured_solver(self.matrix, options)

    def solve(self, loads: Any, dtype: Any = float) -> np.ndarray:
        """A field for each column of ``loads``, dense or sparse; both have a row for each local unknown."""
        fields = np.empty(loads.shape, dtype=dtype)
        for start in range(0, loads.shape[1], _BLOCK):
            block = loads[:, start : start + _BLOCK]
            fields[:, start : start + _BLOCK] = self._solve_block(
                block.toarray(order="F") if sparse.issparse(block) else block
            )
        return fields

    def _solve_block(self, loads: np.ndarray) -> np.ndarray:
        size = (self.matrix.getSizes()[0], (None, loads.shape[1]))
        loads, fields = np.asfortranarray(loads, dtype=float), np.empty(loads.shape, order="F")
        known, unknown = (
            PETSc.Mat().createDense(size, array=array.T.ravel(), comm=self.matrix.comm)
            for array in (loads, fields)
        )
        self._solver.matSolve(known, unknown)
        known.destroy()
        unknown.destroy()
        if self._solver.getConvergedReason() < 0:
            raise np.linalg.LinAlgError(
                f"PETSc could not solve the PDE: {self._solver.getConvergedReason()}."
            )
        return fields

    def release(self) -> None:
        """Free the factor now; in parallel PETSc would keep it until its next collective clean-up."""
        self._solver.destroy()
