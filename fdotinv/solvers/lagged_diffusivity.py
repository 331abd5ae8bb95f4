"""The outer iteration for a linear model: build the prior's matrix at the image, solve, and repeat."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .inner import InnerResult, InnerSolver, PriorMatrix, Regulariser, Step
from .operators import Operator
from .penalised import conjugate_gradients

_FREE_STEPS = 3  # in which nothing is held at a bound: the first images ring, far from the inclusions
_CONVEX_STEPS = 4  # before a prior that is not convex takes over
_SHARPENING_STEPS = 5  # the fewest after that, since the image changes slowly at first
_MOMENTUM, _LIVELY_STEPS = 0.5, 14
_CLIPPING_COST = 1.1  # the most by which clipping to the bounds may raise the last residual


def lagged_diffusivity(
    operator: Operator,
    data: np.ndarray,
    regulariser: Regulariser,
    inner: InnerSolver,
    *,
    start: np.ndarray,
    target: float,
    bounds: tuple[np.ndarray | float, np.ndarray | float],
    tolerance: float,
    max_steps: int,
    warm: bool = False,
    convex: Regulariser | None = None,
    accelerated: bool = False,
) -> Iterator[Step]:
    """Yield outer iterates, each within the bounds, until two in a row change by ``tolerance`` on average.

    The bounds act through the priorconditioner. A parameter that passed one is held there by a stiff
    spring in the next ``M``, and the side on which it then ends tells whether to let it go.

    Args:
        warm: Whether ``start`` is an earlier result, to be taken at its word.
        convex: The prior for the first steps, if ``regulariser`` is not convex.
        accelerated: Build ``M`` a little further along the way that the image is moving.
    """
    space, data_space = operator.parameter_space, operator.data_space
    image = unclipped = ahead = start
    held = ((start <= bounds[0]) | (start >= bounds[1])) if warm else None
    convex_steps = _CONVEX_STEPS if convex and not warm else 0
    fewest = convex_steps + _SHARPENING_STEPS if convex_steps and np.isfinite(tolerance) else 1
    earlier_change = 0.0 if warm else 1.0
    for count in range(1, max_steps + 1):
        matrix = (convex if convex and count <= convex_steps else regulariser)(ahead, held)
        solved = _solve(
            inner, operator, data, matrix, unclipped, target, None if held is None else held * image
        )
        new = np.clip(solved.solution, *bounds)
        change = space.norm(new - image) / (space.norm(new) or 1.0)
        residual = aimed = data_space.norm(data - operator.matvec(new))
        outside = new != solved.solution
        if space.total(np.count_nonzero(outside)):
            aimed = data_space.norm(data - operator.matvec(solved.solution))

        steady = count >= fewest and (change + earlier_change) / 2 <= tolerance
        if steady and residual <= _CLIPPING_COST * max(aimed, target) and not solved.unfinished:
            reason = "settled"
        else:
            reason = "max_steps" if count == max_steps else None
        details = {"threshold": matrix.threshold, **solved.details}
        penalty = matrix.penalty(new)
        yield Step(
            new, residual, max(aimed, target), solved.iterations, penalty, change, reason, details=details
        )
        if reason:
            return

        if warm or count >= _FREE_STEPS:
            # Late on, parameters that come and go would keep the residual up, so none is let go any more.
            lasting = held is not None and (steady or count > 2 * _LIVELY_STEPS)
            held = outside | (held & (new == image)) if lasting else outside
        if count > _LIVELY_STEPS and accelerated:
            ahead = (ahead + solved.solution) / 2  # an image that wanders between equal fits is calmed
        else:
            momentum = _MOMENTUM if accelerated and count > 2 else 0.0
            ahead = solved.solution + momentum * (solved.solution - unclipped)
        image, unclipped, earlier_change = new, solved.solution, change


def _solve(
    inner: InnerSolver,
    operator: Operator,
    data: np.ndarray,
    matrix: PriorMatrix,
    current: np.ndarray,
    target: float,
    anchors: np.ndarray | None,
) -> InnerResult:
    """The springs in ``matrix`` pull towards zero. Other ``anchors`` move the prior's mean, so solve round it."""
    space = operator.parameter_space
    if anchors is None or not space.norm(anchors):
        return inner(operator, data, matrix, current, target)
    # The stiffness takes no notice of a constant, so its product with one leaves the springs.
    springs = np.sqrt(np.abs(matrix.multiply(np.ones_like(anchors)))) * (anchors != 0)
    pull = Operator((len(anchors), len(anchors)), springs.__mul__, springs.__mul__, space, space)
    mean, _, _ = conjugate_gradients(
        pull,
        springs * anchors,
        lambda f: matrix.multiply(f) - springs**2 * f,
        matrix.solve,
        start=anchors,
        tolerance=1e-4,
        max_iterations=50,
    )
    solved = inner(operator, data - operator.matvec(mean), matrix, current - mean, target)
    return replace(solved, solution=solved.solution + mean)
