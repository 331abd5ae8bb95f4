"""The outer iteration for a nonlinear model: linearise, solve for the new image, search along the way to it."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Protocol

import numpy as np

from .inner import InnerSolver, PriorMatrix, Regulariser, Step
from .operators import Linearisation, Space

_STEP_LENGTHS = (1.0, 0.5, 0.25, 0.1, 0.03)
_SLACK = 1.05  # a residual within this factor of the target has reached it
_FORCING = 0.05  # a linearisation is not trusted to remove more than all but this part of the residual
_LEAST_GAIN = 0.01


class WeightedModel(Protocol):
    """A model whose readings have unit noise. Where it cannot be evaluated, ``forward`` gives NaN."""

    def forward(self, x: np.ndarray, nuisance: np.ndarray) -> np.ndarray: ...

    def linearise(self, x: np.ndarray, nuisance: np.ndarray) -> Linearisation: ...


class Columns:
    """Least squares with a few columns, whose rows are spread over ``space``."""

    def __init__(self, columns: np.ndarray, space: Space) -> None:
        self._columns, self._space = columns, space
        gram = space.total(columns.T @ columns)
        scale = np.sqrt(np.diag(gram))
        scale[scale == 0] = 1.0
        scales = np.outer(scale, scale)
        self._inverse = np.linalg.pinv(gram / scales, 1e-12, hermitian=True) / scales

    def fit(self, data: np.ndarray) -> np.ndarray:
        return self._inverse @ self._space.total(self._columns.T @ data)

    def project_out(self, data: np.ndarray) -> np.ndarray:
        return data - self._columns @ self.fit(data)


def gauss_newton(
    model: WeightedModel,
    data: np.ndarray,
    regulariser: Regulariser,
    inner: InnerSolver,
    *,
    start: np.ndarray,
    nuisance: np.ndarray,
    target: float,
    bounds: tuple[np.ndarray | float, np.ndarray | float],
    beta: float | None,
    tolerance: float,
    max_steps: int,
) -> Iterator[Step]:
    """Yield outer iterates of the deviation ``x`` from a background.

    No step raises the merit: the residual in excess of ``target``, or with ``beta`` the penalised cost.
    """

    def merit(x: np.ndarray, residual: float, matrix: PriorMatrix) -> float:
        if beta is not None:
            return residual**2 / 2 + beta * matrix.penalty(x)
        return float(np.maximum(residual, _SLACK * target))

    x = start
    for count in range(1, max_steps + 1):
        linear = model.linearise(x, nuisance)
        jacobian, misfit = linear.jacobian, data - linear.prediction
        space, data_space = jacobian.parameter_space, jacobian.data_space
        residual = data_space.norm(misfit)
        operator, shifted = jacobian, misfit + jacobian.matvec(x)
        columns = None
        if linear.nuisance_jacobian is not None:
            columns = Columns(linear.nuisance_jacobian, data_space)
            operator, shifted = jacobian.followed_by(columns.project_out), columns.project_out(shifted)

        matrix = regulariser(x)
        solved = inner(operator, shifted, matrix, x, max(target, _FORCING * residual))
        move = np.clip(solved.solution, *bounds) - x
        nuisance_move = columns.fit(misfit - jacobian.matvec(move)) if columns else np.zeros_like(nuisance)

        before, old_residual, taken = merit(x, residual, matrix), residual, 0.0
        for length in _STEP_LENGTHS:
            trial, trial_nuisance = x + length * move, nuisance + length * nuisance_move
            trial_residual = data_space.norm(data - model.forward(trial, trial_nuisance))
            if merit(trial, trial_residual, matrix) <= before:
                x, nuisance, residual, taken = trial, trial_nuisance, trial_residual, length
                break

        change = taken * space.norm(move) / (space.norm(x) or 1.0)
        fitted = beta is not None or residual <= _SLACK * target
        if fitted and change <= tolerance:
            reason = "settled"
        elif not fitted and residual > (1 - _LEAST_GAIN) * old_residual and change <= tolerance:
            reason = "stalled"
        else:
            reason = "max_steps" if count == max_steps else None
        details = {"threshold": matrix.threshold, "step_length": taken, **solved.details}
        yield Step(
            x, residual, target, solved.iterations, matrix.penalty(x), change, reason, nuisance, details
        )
        if reason:
            return
