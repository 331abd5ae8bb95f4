"""Iterated MLSQR and MLSMR, which are the default, and the two references without a priorconditioner."""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np

from ...errors import InputError
from ...solvers.krylov.mlsmr import mlsmr
from ...solvers.krylov.mlsqr import mlsqr
from ...solvers.krylov.stopping import Stagnation
from ...solvers.outer.hybrid import Hybrid
from ...solvers.outer.inner import InnerSolver, Priorconditioned, Unpriorconditioned
from ..problem.problem import Iterate, Problem
from .lagged_diffusivity import lagged_diffusivity
from .outer import outer_steps
from .reweighting import mesh_error_norm, update_error_model, with_robust_weights
from .stopping import InclusionsSettled, NewChannelFault, lost_in_noise, settled
from .uptake import WithUptake, organ_shares

_ALGORITHMS = {"mlsqr": mlsqr, "mlsmr": mlsmr}
_MOMENTUM = 0.8
_MESH_ERROR_PER_MODE = 0.25  # 1 / sqrt(16): about so many resolved modes share the squared error E^2
_MIN_NOISE_FRACTION = 0.5  # of a stated noise, where variance components are fitted and show less
_OUTLIER_SHARE = 0.2  # of the squared residual, at which a nonlinear fit starts again without its outliers
_NONLINEAR_CAP = 150  # iterations in a step
_CONFIRMED = 1.15  # a nonlinear residual within this factor of a noise level confirms it
_OVERFITTING = 80  # iterations in a step, by which it must be fitting noise


def steps(problem: Problem) -> Iterator[Iterate]:
    """Yield the outer iterates of the Krylov method that the options name."""
    options = problem.options
    if options.method == "lsqr":
        once = problem.with_options(tolerance=np.inf) if problem.model.linear else problem  # nothing lags
        return outer_steps(once, Unpriorconditioned(0.0, options.max_iterations or 500))
    if options.method == "iterated_lsqr":
        if not options.damping:
            raise InputError("method 'iterated_lsqr' needs a positive 'damping': the weight of its prior.")
        return outer_steps(problem, Unpriorconditioned(options.damping, options.max_iterations or 500))
    return default_steps(problem) if options.chooses_damping else _stopped_early(problem)


def default_steps(problem: Problem) -> Iterator[Iterate]:
    """Yield steps that choose their own regularisation parameter, and estimate an unknown noise."""
    if not problem.model.linear:
        return _robust_gauss_newton(problem)
    hybrid, organs = _hybrid(problem), organ_shares(problem)
    responses_of = lru_cache(1)(lambda model: list(map(model.forward, organs)))

    def inner(current: Problem, signal: np.ndarray) -> tuple[InnerSolver, float]:
        errors, responses = current.errors, responses_of(current.model)
        mesh_error = mesh_error_norm(current, signal, responses)
        solver: InnerSolver = partial(
            hybrid,
            count=errors.count,
            mesh_error=mesh_error,
            min_noise_fraction=_MIN_NOISE_FRACTION if errors.component_std else 1.0,
        )
        error_std = np.hypot(errors.noise_norm / errors.count**0.5, _MESH_ERROR_PER_MODE * mesh_error)
        solver = WithUptake(solver, organs, list(map(errors.whiten, responses)), error_std)
        return solver, current.eta * (current.expected_norm or 0.0)

    return lagged_diffusivity(
        problem,
        inner,
        update_errors=update_error_model,
        stop=(settled, InclusionsSettled(), lost_in_noise),
        restart=NewChannelFault(),
        momentum=_MOMENTUM,
    )


def _hybrid(problem: Problem) -> Hybrid:
    options, errors = problem.options, problem.errors
    probes = errors.can_overfit and not (errors.known and problem.errors_stated)
    return Hybrid(problem.eta, _ALGORITHMS.get(options.method, mlsqr), options.max_iterations, probes=probes)


def _stopped_early(problem: Problem) -> Iterator[Iterate]:
    """Run the published method: a fixed damping, which may be zero, and a stop at the noise level."""
    options, linear = problem.options, problem.model.linear
    cap = options.max_iterations or (40 if linear else _NONLINEAR_CAP)
    algorithm, stagnation = _ALGORITHMS.get(options.method, mlsqr), None if linear else Stagnation()
    return outer_steps(problem, Priorconditioned(algorithm, options.damping or 0.0, cap, stagnation))


def _robust_gauss_newton(problem: Problem) -> Iterator[Iterate]:
    """Run Gauss-Newton, whose weights must stay fixed, and again without any outliers that swayed it."""
    while True:
        for iterate in _to_estimated_noise(problem) if problem.target is None else _to_known_noise(problem):
            if iterate.step.stop_reason:
                break
            yield iterate
        errors = iterate.problem.errors
        outliers = with_robust_weights(iterate, errors).outliers & (errors.weights > 0)
        weighted, dot = errors.weights * iterate.residual, errors.space.dot
        swayed = dot(weighted * outliers, weighted) > _OUTLIER_SHARE * dot(weighted, weighted)
        if problem.errors_stated or not swayed:
            yield iterate
            return
        yield iterate.with_step(stop_reason=None)
        problem = problem.with_errors(robust_weights=errors.robust_weights * ~outliers)


def _to_known_noise(problem: Problem) -> Iterator[Iterate]:
    """Fit to the known noise.

    Chasing a level that is too low ruins the image, so then estimate it instead.
    """
    failures, may_be_low = 0, not (problem.options.max_iterations or problem.errors.attainable)
    for iterate in _stopped_early(problem):
        step = iterate.step
        short = step.residual > _CONFIRMED * step.target
        failures += short and step.details["inner_stop"] != "discrepancy"
        overfitting = problem.errors.can_overfit and step.iterations > _OVERFITTING
        if may_be_low and (failures == 2 or overfitting or (short and step.stop_reason == "stalled")):
            yield from _to_estimated_noise(problem.with_errors(known=False))
            return
        yield iterate


def _to_estimated_noise(problem: Problem) -> Iterator[Iterate]:
    """Descend to the noise that cross-validation of the linearised problem shows, and go on as if stated."""
    inner = replace(_hybrid(problem), cap=_NONLINEAR_CAP, stagnation=Stagnation(0.02, 8))
    for iterate in outer_steps(problem, partial(inner, count=problem.errors.count)):
        step = iterate.step
        level = inner.eta * step.details["noise"]
        reached = step.residual <= _CONFIRMED * level
        estimated = problem.at_level(max(level if reached else 0.0, step.residual) / inner.eta)
        yield Iterate(estimated, step if step.stop_reason == "max_steps" else replace(step, stop_reason=None))
        if reached:
            break
    resumed = replace(estimated, start=step.solution, nuisance=step.nuisance).with_options(damping=None)
    for iterate in _stopped_early(resumed):
        yield iterate.with_step(l_curve=step.l_curve)
