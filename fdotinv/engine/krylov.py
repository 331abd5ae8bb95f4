"""Iterated MLSQR and MLSMR, and the two references without a priorconditioner."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from ..errors import InputError
from ..solvers.inner import Priorconditioned, Step, Unpriorconditioned
from ..solvers.mlsmr import mlsmr
from ..solvers.mlsqr import mlsqr
from ..solvers.stopping import Stagnation
from .inversion import Inversion


def steps(inversion: Inversion) -> Iterator[Step]:
    options = inversion.options
    if options.method == "lsqr":
        if inversion.model.linear:
            inversion.options = replace(options, tolerance=float("inf"))  # nothing lags, so one step is all
        return inversion.outer_steps(Unpriorconditioned(0.0, options.max_iterations or 500))
    if options.method == "iterated_lsqr":
        if not options.damping:
            raise InputError("method 'iterated_lsqr' needs a positive 'damping': the weight of its prior.")
        return inversion.outer_steps(Unpriorconditioned(options.damping, options.max_iterations or 500))
    algorithm = mlsmr if options.method == "mlsmr" else mlsqr
    if inversion.model.linear:
        return inversion.outer_steps(
            Priorconditioned(algorithm, options.damping, options.max_iterations or 40)
        )
    return inversion.outer_steps(
        Priorconditioned(algorithm, options.damping, options.max_iterations or 150, Stagnation())
    )
