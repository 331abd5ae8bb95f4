"""Empirical Bayes for linearised readings, as a smooth image plus shared errors plus noise."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from ...engine.problem.error_model import ErrorModel, SharedError
from ...solvers.empirical_bayes import Group, maximise_evidence
from ...solvers.krylov.mlsqr import mlsqr
from ...solvers.krylov.stopping import Discrepancy
from ...solvers.operators import WHOLE, Map, Operator

FEW_READINGS = 200  # up to which the basis of images is complete, so that the marginal likelihood is exact
_MOST_IMAGES = 30  # otherwise; later ones build fine structure that mimics the model's error
_DOF_PER_IMAGE = 3.0  # of such a basis: more than 1, since its directions follow the noise
_ROUNDS = 5
_TYPICAL_IMAGE = 1.0  # a faint one's prior; from a smaller one the noise would absorb a faint image for good


@dataclass(frozen=True, eq=False)
class SmoothFit:
    """The posterior mean, under the priors that maximise the marginal likelihood.

    Attributes:
        image_std: The image's prior covariance is ``image_std^2 M^-1``.
        errors: With the estimated noise, and the estimated priors of the shared errors.
        residual: Studentised: each is divided by the root of one less its leverage.
        residual_dof: The degrees of freedom that are left to estimate the noise from.
    """

    image: np.ndarray
    image_std: float
    errors: ErrorModel
    coefficients: dict[str, np.ndarray]
    residual: np.ndarray
    residual_dof: float


def smooth_fit(
    jacobian: Operator,
    data: np.ndarray,
    priorconditioner: Map,
    errors: ErrorModel,
    *,
    image_std: float,
    aim: float,
    typical_std: Mapping[str, float],
    update_noise: Callable[[ErrorModel, np.ndarray], ErrorModel],
) -> SmoothFit:
    """Alternate between MacKay's update of the priors and an update of the noise.

    Args:
        aim: The fraction of the signal that the image's basis need not explain.
        typical_std: For each shared error whose prior is estimated, a value that counts as one sample.
        update_noise: From the errors and the studentised residuals, the next errors.
    """
    few = errors.count <= FEW_READINGS
    basis, readings = _krylov_basis(
        jacobian, data, priorconditioner, errors, aim, errors.count if few else _MOST_IMAGES
    )
    parts, typical = (
        [*errors.shared, SharedError("image", readings, image_std)],
        {**typical_std, "image": _TYPICAL_IMAGE},
    )
    for _ in range(_ROUNDS):
        weights = errors.weights[:, None]
        groups = {
            part.name: Group(
                part.columns * weights, part.prior_std, part.name in typical, typical.get(part.name, 0.0)
            )
            for part in parts
        }
        fit = maximise_evidence(errors.weights * data, groups, max_iterations=1)
        parts = [
            replace(p, prior_std=fit.prior_std[p.name].max(initial=1e-100)) if p.name in typical else p
            for p in parts
        ]
        weighted = np.hstack([group.columns for group in groups.values()])
        unfitted = (1 - np.sum(weighted @ fit.covariance * weighted, axis=1)).clip(1e-6)
        more_dof = 0.0 if few else (_DOF_PER_IMAGE - 1) * fit.effective_parameters["image"]
        unfitted *= max(1 - more_dof / (unfitted @ errors.live), 1 / _DOF_PER_IMAGE)
        fitted = sum(part.columns @ fit.coefficients[part.name] for part in parts)
        residual = (data - fitted) * errors.live / np.sqrt(unfitted)
        errors = update_noise(errors, residual)
    return SmoothFit(
        image=fit.coefficients["image"] @ basis,
        image_std=float(parts[-1].prior_std),
        errors=replace(errors, shared=tuple(parts[:-1])),
        coefficients=fit.coefficients,
        residual=residual,
        residual_dof=unfitted @ errors.live,
    )


def _krylov_basis(
    jacobian: Operator, data: np.ndarray, priorconditioner: Map, errors: ErrorModel, aim: float, most: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return MLSQR's images as rows, which are orthonormal in ``M``, and their readings as columns."""
    images, readings = [], []

    def matvec(image: np.ndarray) -> np.ndarray:
        images.append(image)
        readings.append(jacobian.matvec(image))
        return errors.whiten(readings[-1])

    operator = replace(jacobian, matvec=matvec, rmatvec=lambda y: jacobian.rmatvec(errors.whiten_adjoint(y)))
    whitened = errors.whiten(data)
    stop = Discrepancy(aim * WHOLE.norm(whitened), eta=1.0)
    mlsqr(operator, whitened, priorconditioner=priorconditioner, stop=stop, max_iterations=most)
    return np.reshape(images, (-1, jacobian.shape[1])), np.reshape(readings, (-1, len(data))).T
