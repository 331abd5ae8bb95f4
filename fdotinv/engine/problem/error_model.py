"""The error model: all that is in the readings and is not the image."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ...errors import InputError
from ...noise import Noise
from ...solvers.linear_gaussian import LinearGaussian
from ...solvers.operators import Space
from ...solvers.robust import OUTLIER_WEIGHT
from .model import Model


@dataclass(frozen=True, eq=False)
class SharedError:
    """An error of low rank, ``columns @ c``, which many readings share: a filter's leak, or the gains.

    Its coefficients ``c`` are linear nuisance parameters, which the whitening marginalises.

    Attributes:
        columns: A row for each of this rank's readings, and a column for each coefficient.
        prior_std: The coefficients' standard deviation about zero. It is infinite for a free nuisance.
        optional: Most scans do not have this error, so it is dropped unless the readings show it.
    """

    name: str
    columns: np.ndarray
    prior_std: float | np.ndarray = np.inf
    optional: bool = False


@dataclass(frozen=True, eq=False, kw_only=True)
class ErrorModel:
    """Gaussian errors with the given ``mean`` and the covariance ``C = D + U S U^T``.

    ``D`` is diagonal, ``(std^2 + model_std^2) / robust_weights``. The columns ``U`` and the diagonal prior
    covariance ``S`` are those of the ``shared`` errors. Arrays have a value for each of this rank's readings.

    Attributes:
        live: A mask of the readings that are used.
        scale: The size of each reading, of which a relative error is a fraction.
        mean: A known error of the model, which is added to its prediction.
        std: The noise's standard deviation. Until it is ``known``, only its shape counts.
        model_std: An independent error that weighs a reading down, but that an image can fit. So, unlike the
            noise, it is not expected in the residual.
        mesh_error: The discretisation error, relative to the image's signal.
        distortion: The model's relative error from a wrong shape or a coarse mesh. Even if a reference
            cancels it, it displaces inclusions and gives them ghosts.
        robust_weights: From 1 for a sound reading to 0 for an outlier.
        image_std: By cause, the standard deviation of a factor on the image that no reading reveals, such as
            that from an uncertain scattering: a number, or one for each parameter. It only widens intervals.
        components: The shapes of the variance by name, if the noise is to be fitted as a mix of them.
        component_std: The root of the factor that each of those has been given.
        whitened_std: The size of a whitened error. It departs from 1 when a level is found after the weights.
        known: Whether the level of ``std`` was stated or has been estimated.
        estimated: Whether it was estimated before any image, so that the fit needs no safety factor.
        attainable: Whether some image is sure to fit to that level, so that the level is never doubted.
        can_overfit: Whether an image might fit much of the noise, so that the share must be measured.
    """

    space: Space
    live: np.ndarray
    scale: np.ndarray
    std: np.ndarray
    mean: np.ndarray | float = 0.0
    model_std: np.ndarray | float = 0.0
    mesh_error: float = 0.0
    distortion: float = 0.0
    robust_weights: np.ndarray | float = 1.0
    shared: tuple[SharedError, ...] = ()
    image_std: Mapping[str, np.ndarray | float] = field(default_factory=dict)
    components: Mapping[str, np.ndarray] = field(default_factory=dict)
    component_std: Mapping[str, float] = field(default_factory=dict)
    whitened_std: float = 1.0
    known: bool = True
    estimated: bool = False
    attainable: bool = False
    can_overfit: bool = False

    @cached_property
    def total_std(self) -> np.ndarray:
        """Return the standard deviation of each reading's independent errors."""
        return np.hypot(self.std, self.model_std)

    @cached_property
    def weights(self) -> np.ndarray:
        """Return the diagonal of ``W = whitened_std D^(-1/2)``, with zeros for readings that are not live."""
        factors, total = self.whitened_std * self.live * np.sqrt(self.robust_weights), self.total_std
        return np.divide(factors, total, np.zeros(len(total)), where=total > 0)

    @cached_property
    def noise_norm(self) -> float:
        """Return the expected norm of the whitened noise: the ``delta`` of the discrepancy principle."""
        return self.space.norm(self.weights * self.std)

    @cached_property
    def count(self) -> int:
        """Count the readings' degrees of freedom: their robust weights, less one for each free nuisance."""
        readings = self.space.total(float(np.sum(self.live * self.robust_weights)))
        return max(1, round(readings - np.isinf(self._prior_std).sum()))

    @property
    def outliers(self) -> np.ndarray:
        """Return a mask of the live readings that count as outliers."""
        return self.live & (np.asarray(self.robust_weights) <= OUTLIER_WEIGHT)

    def at_level(self, noise_norm: float) -> "ErrorModel":
        """Scale the independent errors so that the noise has this whitened norm, and keep the weights."""
        factor = max(noise_norm / (self.noise_norm or 1.0), 1e-100)
        return replace(
            self,
            std=factor * self.std,
            model_std=factor * self.model_std,
            whitened_std=factor * self.whitened_std,
            known=True,
            component_std={name: factor * size for name, size in self.component_std.items()},
        )

    def whiten(self, readings: np.ndarray) -> np.ndarray:
        """Apply a root of ``C^-1``, after which the errors are independent and of one size."""
        return self.decorrelate(self.weights * readings)

    def whiten_adjoint(self, whitened: np.ndarray) -> np.ndarray:
        """Apply the transpose of ``whiten``."""
        return self.weights * self.decorrelate(whitened)

    def decorrelate(self, weighted: np.ndarray) -> np.ndarray:
        """Apply ``(I + V S V^T)^(-1/2)`` with ``V = D^(-1/2) U``, which discounts the shared errors."""
        return self._regression.whiten(weighted) if self.shared else weighted

    def fit_shared(self, residual: np.ndarray) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """Return the shared errors' posterior mean given a ``residual``: by name, and as readings."""
        coefficients, readings = {}, np.zeros(len(residual))
        rest = self._regression.fit(self.weights * residual) if self.shared else np.zeros(0)
        for error in self.shared:
            coefficients[error.name], rest = np.split(rest, [error.columns.shape[1]])
            readings += error.columns @ coefficients[error.name]
        return coefficients, readings

    @property
    def _prior_std(self) -> np.ndarray:
        return np.concatenate([[], *(np.broadcast_to(e.prior_std, e.columns.shape[1]) for e in self.shared)])

    @cached_property
    def _regression(self) -> LinearGaussian:
        columns = np.hstack([error.columns for error in self.shared]) * self.weights[:, None]
        return LinearGaussian(columns, self.space, self._prior_std / max(self.whitened_std, 1e-100))


def stated_errors(
    model: Model, scale: np.ndarray, live: np.ndarray, noise: Noise | None, floor: float = 0.0
) -> ErrorModel:
    """Build the errors that the user's ``noise`` states, or else relative errors of unknown level.

    Args:
        scale: The size of each of this rank's readings.
        floor: No reading counts as more precise than this fraction of the root mean square error.
    """
    space, std = model.data_space, scale * live
    root_count = space.total(np.count_nonzero(live)) ** 0.5
    typical_size = space.norm(std) / root_count
    if noise is not None:
        absolute = np.asarray(noise.absolute, dtype=float)
        if absolute.shape not in ((), (model.count,)):
            raise InputError(f"noise: there are {absolute.size} deviations for {model.count} readings.")
        absolute = model.scatter_data(absolute) if absolute.ndim else absolute
        model_error = (noise.model_error or 0.0) * typical_size
        std = np.sqrt((noise.relative * std) ** 2 + absolute**2 + model_error**2) * live
    errors = ErrorModel(space=space, live=live, scale=scale, std=std, known=noise is not None)
    if not (typical := space.norm(std) / root_count):
        return replace(errors, model_std=typical_size or 1.0, known=True)
    # A reading that happens to be zero is not thereby exact, even where the user states all the errors.
    return replace(errors, model_std=typical * max(0.0 if noise and noise.complete else floor, 1e-3))


def with_mesh_error(errors: ErrorModel, model: Model, noise: Noise | None) -> ErrorModel:
    """Allow for a relative discretisation error of ``h / diameter``, unless the user states the model's."""
    return errors if noise and noise.complete else replace(errors, mesh_error=model.domain.arrays.fineness)
