"""Gauss-Newton for a few parameters, with a dense Jacobian, a Gaussian prior and a line search."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..linear_gaussian import LinearGaussian
from ..operators import WHOLE, Map, Space
from .gauss_newton import WeightedModel


@dataclass(frozen=True)
class Fit:
    """The MAP estimate, and the linear model of the last step, which has the posterior covariance."""

    parameters: np.ndarray
    residual: np.ndarray
    posterior: LinearGaussian


def fit_parameters(
    residual: Map,
    jacobian: Callable[[np.ndarray], np.ndarray],
    start: np.ndarray,
    *,
    prior_std: np.ndarray | float = np.inf,
    mean: np.ndarray | None = None,
    space: Space = WHOLE,
    max_steps: int = 15,
    tolerance: float = 1e-3,
) -> Fit:
    """Find the MAP estimate, which minimises ``|r(x)|^2 + |(x - mean) / prior_std|^2``.

    With ``S = diag(prior_std^2)``, a step is ``(J^T J + S^-1)^-1 (J^T r - S^-1 (x - mean))``, halved until
    the cost falls. The iteration ends when the cost's root falls by less than the fraction ``tolerance``.

    Args:
        residual: Gives ``r``, the whitened readings less their prediction, or NaN where the model fails.
        jacobian: Gives the prediction's Jacobian ``J``, with a column for each parameter. It is asked for
            only at the point that ``residual`` saw last.
        mean: The prior's mean; by default ``start``.
    """
    x, misfit, prior_mean = start, residual(start), start if mean is None else mean
    for _ in range(max_steps):
        posterior = LinearGaussian(jacobian(x), space, prior_std)
        x, misfit, gained = gauss_newton_step(residual, posterior, x, misfit, prior_mean, tolerance)
        if not gained:
            break
    return Fit(x, misfit, posterior)


def gauss_newton_step(
    residual: Map,
    linear: LinearGaussian,
    x: np.ndarray,
    misfit: np.ndarray,
    mean: np.ndarray,
    tolerance: float,
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Take one step of ``fit_parameters`` from ``x``, where the residual is ``misfit``.

    ``linear`` has the Jacobian there, and the prior. Return the new parameters, their residual, and whether
    the cost's root fell by the ``tolerance``.
    """

    def cost(x: np.ndarray, misfit: np.ndarray) -> float:
        return float(np.hypot(linear.space.norm(misfit), np.linalg.norm((x - mean) / linear.prior_std)))

    move = linear.fit(misfit) - linear.covariance @ ((x - mean) / np.square(linear.prior_std))
    before, predicted = cost(x, misfit), cost(x + move, misfit - linear.columns @ move)
    for length in 0.5 ** np.arange(10 if predicted < (1 - tolerance) * before else 1):
        trial = residual(x + length * move)
        if (after := cost(x + length * move, trial)) < before:
            return x + length * move, trial, after < (1 - tolerance) * before
    return x, misfit, False


def best_homogeneous(
    model: WeightedModel,
    data: np.ndarray,
    patterns: np.ndarray,
    nuisance: np.ndarray,
    *,
    start: np.ndarray | None = None,
    prior_std: Sequence[float] | float = np.inf,
) -> tuple[np.ndarray, np.ndarray]:
    """Fit the image ``start + c @ patterns`` and the nuisances to the data, and return both.

    With a constant for each field as the rows of ``patterns``, this is the best homogeneous image. The
    coefficients ``c`` have the prior ``N(0, prior_std^2)``, and the nuisances are free.
    """
    origin, count = np.zeros(patterns.shape[1]) if start is None else start, len(patterns)
    space = model.linearise(origin, nuisance).jacobian.data_space

    def point(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return origin + x[:count] @ patterns, x[count:]

    def jacobian(x: np.ndarray) -> np.ndarray:
        linear = model.linearise(*point(x))
        # Where the readings depend on a field's overall level by rounding alone, the guess must stay.
        round_off = 1e-9 * space.norm(linear.prediction)
        columns = [
            column * (space.norm(column) > round_off) for column in map(linear.jacobian.matvec, patterns)
        ]
        return np.column_stack(
            [*columns, *([] if linear.nuisance_jacobian is None else [linear.nuisance_jacobian])]
        )

    guess = np.append(np.zeros(count), nuisance)
    stds = np.append(np.broadcast_to(prior_std, count), np.full(len(nuisance), np.inf))
    fit = fit_parameters(
        lambda x: data - model.forward(*point(x)), jacobian, guess, prior_std=stds, space=space
    )
    return point(fit.parameters)
