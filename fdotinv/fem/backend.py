"""Firedrake and PETSc, imported with the settings that a library user would otherwise have to know."""

import contextlib
import itertools
import sys
from collections.abc import Mapping
from importlib import metadata
from typing import Any

import numpy as np
import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the threads are counted out)
import threadpoolctl
from scipy import sparse

from ..errors import InputError
from ..runtime import threads
from ..solvers.operators import Operator
from . import startup

AS_TESTED = False
with contextlib.suppress(metadata.PackageNotFoundError):
    AS_TESTED = startup.check_release(metadata.version("firedrake"))


try:
    with startup.importing():
        import firedrake as fd
except ModuleNotFoundError as error:
    if error.name not in ("firedrake", "petsc4py", "mpi4py"):
        raise
    raise InputError(
        f"This needs Firedrake, which {sys.executable} does not have. Build an environment with "
        "'make env PREFIX=DIR' in fdotinv's checkout, or see https://www.firedrakeproject.org/install.html."
    ) from None

PETSc = fd.PETSc
PETSc.Sys.popSignalHandler()  # it would report SIGTERM or a closed pipe as a crash

if fd.COMM_WORLD.size > 1:
    threadpoolctl.threadpool_limits(threads.count())

MUMPS_OPTIONS = {
    "mat_mumps_icntl_14": 100,  # it shares out work as it goes, so its usual 20% of spare room can run out
    "mat_mumps_icntl_27": 64,  # right-hand sides at once, so that it does not split a block of ours
}

_prefixes = itertools.count()


def configured_solver(matrix: Any, options: Mapping[str, Any]) -> Any:
    """A ``KSP`` for ``matrix`` that is set up with these PETSc options."""
    solver = PETSc.KSP().create(matrix.comm)
    prefix = f"fdotinv_{next(_prefixes)}_"
    database = PETSc.Options(prefix)
    for key, value in flattened(options).items():
        database[key] = value
    solver.setOptionsPrefix(prefix)
    solver.setOperators(matrix)
    solver.setFromOptions()
    solver.setUp()
    return solver


def flattened(options: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """PETSc's own names for options that may be nested as in Firedrake: ``{"pc": {"type": "lu"}}``."""
    flat: dict[str, Any] = {}
    for key, value in options.items():
        name = prefix + str(key).lstrip("-")
        flat |= (
            flattened(value, f"{name.removesuffix('_')}_") if isinstance(value, Mapping) else {name: value}
        )
    return flat


def unused_options(solver: Any, options: Mapping[str, Any]) -> list[str]:
    """A warning if ``solver`` never read some of a user's options. Its blocks read theirs as it solves."""
    database = PETSc.Options(solver.getOptionsPrefix())
    used = solver.comm.tompi4py().allreduce([key for key in flattened(options) if database.used(key)])
    unused = ", ".join(key for key in flattened(options) if key not in used)
    advice = "Check the spelling, and that this kind of solver has such an option."
    return [f"petsc_options: PETSc did not use {unused}. {advice}"] if unused else []


def cholesky_options(comm: Any) -> dict[str, Any]:
    """The fastest sparse Cholesky factorisation that this PETSc has for so many ranks."""
    cholmod = comm.size == 1 and PETSc.Sys.hasExternalPackage("cholmod")
    return {
        "ksp_type": "preonly",
        "pc_type": "cholesky",
        "pc_factor_mat_solver_type": "cholmod" if cholmod else "mumps",
        **({} if cholmod else MUMPS_OPTIONS),
    }


def applied(action: Any, source: Any, target: Any, values: np.ndarray) -> np.ndarray:
    """Run a PETSc ``action(source, target)`` on this rank's ``values``."""
    source.array_w[:] = values
    action(source, target)
    return target.array_r.copy()


def petsc_operator(matrix: Any) -> Operator:
    """Wrap a PETSc matrix, to multiply this rank's part of a vector as a NumPy array."""
    right, left = matrix.createVecs()
    return Operator(
        matrix.getLocalSize(),
        lambda x: applied(matrix.mult, right, left, x),
        lambda y: applied(matrix.multTranspose, left, right, y),
    )


def shared_operator(rows: sparse.csr_matrix, columns: int, comm: Any) -> Operator:
    """Join the ranks' ``rows`` into one matrix, of which each rank owns the next run of so many ``columns``.

    A product sends a value only between its owner and the ranks whose rows need it.
    """
    rows.sum_duplicates()
    places = (part.astype(PETSc.IntType) for part in (rows.indptr, rows.indices))
    sizes = (rows.shape[0], None), (columns, None)
    return petsc_operator(PETSc.Mat().createAIJ(sizes, csr=(*places, rows.data), comm=comm))
