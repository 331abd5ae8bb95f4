"""The errors of log amplitudes and phases, from what no smooth image of the linearised model explains.

Each kind of reading has a noise of its own. What remains of the mesh's error has the shape of the model's
estimate of it, and is far larger between near optodes than between far ones.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.optimize import nnls

from ..noise import Noise
from ..solvers.gauss_newton import Columns
from ..solvers.inner import PriorMatrix
from ..solvers.mlsqr import mlsqr
from ..solvers.operators import WHOLE, Linearisation
from ..solvers.stopping import Discrepancy, Iterate
from .weighted_model import WeightedModel

if TYPE_CHECKING:
    from .inversion import Inversion

_AIMS = (0.2, 0.0, 0.0)  # of the residual, for each linearisation; the first is too rough to fit closely
_MOST_ITERATIONS = 30  # later ones build fine structure that mimics the model's error
_FREEDOM = 3.0  # readings that an iteration uses up: more than 1, since its direction follows the noise
_PATIENCE = 8
_LARGEST_LOGARITHM = 2.0  # of an image at which the model is linearised
_NEAR = 0.7  # of the median distance
_UNCORRECTED = 0.5  # of the mesh's usual error: the least that is assumed, where no noise is stated
_FINEST = 2e-4  # noise that is ever assumed
_UNDERSTATED, _HOPELESS = 1.5, 0.3


@dataclass(frozen=True, kw_only=True, eq=False)
class ObservedNoise(Noise):
    """Deviations that serve as weights, with the ``level`` of the errors themselves, which is reported."""

    level: float


def observed_noise(inversion: Inversion) -> tuple[Noise, list[str]]:
    """The stated noise, raised to the error that the readings show, and any warning."""
    model: Any = inversion.model
    stated, live = inversion.noise, inversion.live
    mesh_error = model.quadratic_gap(inversion.weighted.background)
    if stated is not None and stated.model_error is not None:
        return stated, []
    scale, told = model.noise_scale(inversion.measured), np.zeros(model.count)
    if stated is not None:
        told = np.hypot(stated.relative * scale, stated.absolute)
    kinds = np.repeat(np.eye(model.count // len(model.distances)), len(model.distances), axis=1)
    shapes = np.vstack(
        [kinds * (told if told.all() else scale) ** 2, _by_distance(mesh_error, model.distances)]
    )
    usual = np.median(shapes[-1].reshape(len(kinds), -1), axis=1) @ kinds
    # A near pair also feels an optode's exact place and profile, and an image can absorb that error.
    nearness = _NEAR * np.median(model.distances) / np.maximum(model.distances, model.domain.arrays.spacing)
    distrust = shapes[-1] + usual * np.tile(nearness, len(kinds)) ** 6
    least = np.maximum(told**2 if stated else _UNCORRECTED**2 * usual, _FINEST**2)

    plain = WeightedModel(model, live * 1.0, inversion.weighted.background)
    x, nuisance = np.zeros_like(plain.background), inversion.nuisance
    matrix, variance = inversion.regulariser(x), None
    for aim in _AIMS:
        linear = plain.linearise(x, nuisance)
        misfit = inversion.measured - linear.prediction
        if variance is None:  # at first each kind counts alike, however much the image changes it
            variance = np.maximum(_parts(misfit**2, shapes[:-1], live).sum(axis=0), least)
        distrusted = variance + distrust
        data = misfit + linear.jacobian.matvec(x)
        image, squares = _smooth_fit(linear, data, live / np.sqrt(distrusted), matrix, aim)
        if aim == 0 and linear.nuisance_jacobian is not None:
            weights = live / np.sqrt(distrusted)
            gains = Columns(weights[:, None] * linear.nuisance_jacobian, WHOLE)
            model.offsets.decide(nuisance + gains.fit(weights * (data - linear.jacobian.matvec(image))))
        x = image.clip(-_LARGEST_LOGARITHM, _LARGEST_LOGARITHM)
        parts = _parts(squares * distrusted, shapes, live)
        noise = parts[:-1].sum(axis=0)
        variance = np.maximum(noise, least) + parts[-1]
    # The common factor keeps the residual that is aimed at, whatever the distrust does to the weights.
    distrusted = variance + distrust
    deviations = np.sqrt(distrusted * np.mean((variance / distrusted)[live]))
    level = float(np.sqrt(variance[live].sum()) / WHOLE.norm(scale[live]))
    raised = ObservedNoise(absolute=deviations, model_error=0, level=level)
    levels = (np.sqrt((kinds * live) @ part / (kinds @ live).clip(1)) for part in (noise, told**2))
    return raised, _warnings(*levels)


def _by_distance(errors: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """For each reading, its squared error, or the mean among pairs about as far apart if that is more."""
    order = np.argsort(distances, kind="stable")
    rows = errors.reshape(-1, len(order))[:, order]
    squares = (rows - np.median(rows, axis=1, keepdims=True)) ** 2
    squares = np.maximum(squares, uniform_filter1d(squares, 1 + len(order) // 10))
    return squares[:, np.argsort(order)].ravel()


def _smooth_fit(
    linear: Linearisation, misfit: np.ndarray, weights: np.ndarray, matrix: PriorMatrix, aim: float
) -> tuple[np.ndarray, np.ndarray]:
    """The image that cross-validates best, and its squared residuals, raised by the noise that it took."""
    operator, data, count = linear.jacobian.weighted(weights), weights * misfit, np.count_nonzero(weights)
    free = float(count)
    if linear.nuisance_jacobian is not None:
        project = Columns(weights[:, None] * linear.nuisance_jacobian, WHOLE).project_out
        operator, data = operator.followed_by(project), project(data)
        free = max(free - linear.nuisance_jacobian.shape[1], 1.0)
    best = (np.inf, 0, np.zeros(operator.shape[1]))

    def past_the_best(iterate: Iterate) -> str | None:
        nonlocal best
        score = iterate.residual_norm / (free - _FREEDOM * iterate.iteration)
        if score < best[0]:
            best = (score, iterate.iteration, iterate.solution)
        return "cross_validation" if iterate.iteration >= best[1] + _PATIENCE else None

    most = int(np.clip(free / (2 * _FREEDOM), 0, _MOST_ITERATIONS))
    if most:
        stop = [past_the_best, Discrepancy(aim * WHOLE.norm(data), eta=1.0)]
        mlsqr(operator, data, priorconditioner=matrix.solve, stop=stop, max_iterations=most)
    return best[2], (data - operator.matvec(best[2])) ** 2 * count / (free - _FREEDOM * best[1])


def _parts(squares: np.ndarray, shapes: np.ndarray, live: np.ndarray) -> np.ndarray:
    """The multiples of the ``shapes`` whose sum is the likeliest variance, given these ``squares``."""
    variance = np.ones(len(squares))
    for _ in range(12):
        weights = live / variance
        parts = nnls((shapes * weights).T, squares * weights)[0][:, None] * shapes
        variance = np.sqrt(variance * (parts.sum(axis=0) + _FINEST**2))  # damped, or it may cycle
    return parts


def _warnings(seen: np.ndarray, told: np.ndarray) -> list[str]:
    warnings = []
    for kind, found, stated in zip(("log amplitudes", "phases"), seen, told, strict=False):
        if found > _HOPELESS:
            warnings.append(
                f"The {kind} scatter by {found:.2g} about the best smooth image, so little can be imaged. "
                'Check the optodes and their order, give a reference, or set gain to "optode".'
            )
        elif 0 < _UNDERSTATED * stated < found:
            warnings.append(
                f"The {kind} scatter by {found:.2g}, more than the stated noise of {stated:.2g}, so they "
                "were fitted only that closely. Leave the noise out to have it estimated."
            )
    return warnings
