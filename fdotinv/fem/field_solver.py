"""One assembled operator, solved for many right-hand sides."""

from collections.abc import Mapping
from contextlib import nullcontext
from typing import Any

import numpy as np
from scipy import sparse

from ..runtime.memory import available_to_all, factor_fits, trim_heap
from ..runtime.threads import threaded_blas
from ..solvers.operators import Space
from .backend import PETSc, cholesky_options, configured_solver, fd
from .refinement import RefinedMultigrid, check_converged

_BLOCK = 40  # right-hand sides at once: enough for matrix-matrix speed, and little memory


class FieldSolver:
    """Solves a bilinear form, and raises ``LinAlgError`` if it cannot.

    Without PETSc ``options`` the form must be symmetric and positive definite. It is then factorised if the
    memory allows, and otherwise solved by multigrid to nearly the same accuracy in every value. A form with
    ``options`` has that choice too if it has ``iterative`` ones, which are laid over those of multigrid.

    Attributes:
        direct: False if multigrid was chosen.
    """

    def __init__(
        self, form: Any, options: Mapping[str, Any] | None = None, iterative: Mapping[str, Any] | None = None
    ) -> None:
        self._assembled = fd.assemble(form, mat_type="aij")
        self.matrix = self._assembled.petscmat
        mesh, parts = form.arguments()[0].function_space().mesh(), self.matrix.getBlockSize()
        self.direct = (options is not None and iterative is None) or factor_fits(
            self.matrix.getSize()[0] // parts,
            len(mesh.coordinates),
            available_to_all(mesh.comm) / parts**2,
            mesh.comm.size,
        )
        if options is None:
            self.matrix.setOption(PETSc.Mat.Option.SPD, True)
            options = cholesky_options(self.matrix.comm)
        trim_heap()
        with threaded_blas() if self.direct else nullcontext():
            self._solver: Any = (
                configured_solver(self.matrix, options)
                if self.direct
                else RefinedMultigrid(self.matrix, iterative)
            )

    def refactorise(self, form: Any) -> None:
        """Take up another form on the same space. A direct solver keeps its ordering, and so saves time."""
        fd.assemble(form, tensor=self._assembled)
        with threaded_blas():
            self._solver.setUp()

    def solve(self, loads: Any, dtype: Any = float, near: np.ndarray | None = None) -> np.ndarray:
        """A field for each column of ``loads``, dense or sparse; both have a row for each local unknown.

        Multigrid starts from any fields that are known to be ``near`` them.
        """
        fields = np.empty(loads.shape, dtype=dtype)
        for start in range(0, loads.shape[1], _BLOCK):
            columns = slice(start, start + _BLOCK)
            block = loads[:, columns].toarray(order="F") if sparse.issparse(loads) else loads[:, columns]
            fields[:, columns] = self._solve_block(block, None if near is None else near[:, columns])
        return fields

    def _solve_block(self, loads: np.ndarray, near: np.ndarray | None) -> np.ndarray:
        loads, fields = np.asfortranarray(loads, dtype=float), np.empty(loads.shape, order="F")
        if not self.direct:
            for k, load in enumerate(loads.T):
                fields[:, k] = self._solver.solve(load, None if near is None else near[:, k])
            return fields
        size = (self.matrix.getSizes()[0], (None, loads.shape[1]))
        known, unknown = (
            PETSc.Mat().createDense(size, array=array.T.ravel(), comm=self.matrix.comm)
            for array in (loads, fields)
        )
        self._solver.matSolve(known, unknown)  # which gains nothing from BLAS's threads
        known.destroy()
        unknown.destroy()
        check_converged(self._solver)
        if not np.isfinite(Space(self.matrix.comm.tompi4py()).total(fields.sum())):
            raise np.linalg.LinAlgError("The solution of the PDE holds NaN or infinity.")
        return fields

    def release(self) -> None:
        """Free the factor now; in parallel PETSc would keep it until its next collective clean-up."""
        self._solver.destroy()
