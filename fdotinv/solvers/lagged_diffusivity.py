"""The outer iteration for a linear model: build the prior's matrix at the image, solve, and repeat."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .inner import InnerSolver, Regulariser, Step
from .operators import Operator


def lagged_diffusivity(
    operator: Operator,
    data: np.ndarray,
    regulariser: Regulariser,
    inner: InnerSolver,
    *,
    start: np.ndarray,
    target: float,
    bounds: tuple[float, float],
    tolerance: float,
    max_steps: int,
) -> Iterator[Step]:
    space = operator.parameter_space
    f = start
    for count in range(1, max_steps + 1):
        matrix = regulariser(f)
        solved = inner(operator, data, matrix, f, target)
        new = np.clip(solved.solution, *bounds)
        change = space.norm(new - f) / (space.norm(new) or 1.0)
        f = new
        residual = operator.data_space.norm(data - operator.matvec(f))
        reason = "settled" if change <= tolerance else "max_steps" if count == max_steps else None
        details = {"threshold": matrix.threshold, **solved.details}
        yield Step(f, residual, target, solved.iterations, matrix.penalty(f), change, reason, details=details)
        if reason:
            return
