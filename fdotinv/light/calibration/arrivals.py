"""The excitation's times of flight, as further readings in the fit of the optics.

A *delay* is ``-log(H(s) / H(0)) / s`` for a histogram's Laplace transform ``H``, which tends to the mean time
of flight for a small rate ``s``. It grows as ``sqrt(musp / mua)`` where the attenuation grows as
``sqrt(musp mua)``, so the two together tell scattering from absorption. No gain enters it.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...solvers.linear_gaussian import LinearGaussian
from ...solvers.operators import WHOLE, Map
from ...solvers.robust import robust_weights
from ...solvers.variances import VarianceComponents
from ..histograms import DRIFT_STD
from .approximation import ApproximationErrors
from .excitation_model import ExcitationModel

_LEAST_ERROR = 0.005  # of a delay, since the brightest pairs have next to no noise


@dataclass(frozen=True, eq=False)
class Arrivals:
    """Each reading's delay at a ``rate`` in 1/ns, or NaN, and its standard deviation. Both are in ns."""

    rate: Any
    delays: np.ndarray
    std: np.ndarray


class ArrivalFit:
    """The delays of a ``model``'s used readings. A drift of time zero is marginalised.

    Attributes:
        drift: Its estimate in ns, at the last linearisation.
    """

    def __init__(self, model: ExcitationModel, arrivals: Arrivals, used: np.ndarray) -> None:
        self._model, self._damped, self._rate = model, model.damped(arrivals.rate), arrivals.rate
        self._used = used
        self._live = np.isfinite(arrivals.delays[used])
        self._delays, self._std = (part[used][self._live] for part in (arrivals.delays, arrivals.std))
        self._weights, self.drift = 1 / np.hypot(self._std, DRIFT_STD), 0.0

    def predicted(self, x: np.ndarray) -> np.ndarray:
        """Return the delays for the parameters ``x``."""
        return (self._model.log_light(x) - self._damped.log_light(x))[self._live] / self._rate

    def allow_for(
        self, errors: ApproximationErrors, x: np.ndarray, live: np.ndarray, coarsening: np.ndarray
    ) -> None:
        """Find what the totals' approximation ``errors`` do to the delays, with the same coefficients."""
        self._model.light.release()  # to make room for SP3
        own = ApproximationErrors.of(self._damped.excitation(x), live, coarsening)
        self._damped.errors = self._model.errors + (own.columns - errors.columns)[self._used]

    def joined(
        self, x: np.ndarray, misfit: Map, columns: np.ndarray, weighted_by: np.ndarray
    ) -> tuple[Map, np.ndarray]:
        """Append the delays' rows to the totals' ``misfit`` and ``columns``, with the noise at ``x``.

        The arguments and the results have the model's ``rows`` alone.
        """
        predicted, model = self.predicted(x), self._model
        regression = LinearGaussian(self._weights[:, None], WHOLE, DRIFT_STD)
        self.drift = float(regression.fit(self._weights * (self._delays - predicted))[0])
        least_std = np.hypot(self._std, _LEAST_ERROR * predicted)
        self._weights = delay_weights(self._delays - predicted - self.drift, least_std, predicted)
        live = self._live[model.rows]
        own = (np.cumsum(self._live) - 1)[model.rows][live]
        weights = self._weights[own]
        whiten = LinearGaussian(weights[:, None], model.basis.domain.vectors, DRIFT_STD).whiten
        rows = columns / weighted_by[:, None] - self._damped.jacobian(x, smooth=columns.shape[1] == len(x))
        return (
            lambda at: np.append(misfit(at), whiten(weights * (self._delays - self.predicted(at))[own])),
            np.vstack([columns, whiten(weights[:, None] * rows[live] / self._rate)]),
        )


def delay_weights(residuals: np.ndarray, least_std: np.ndarray, delays: np.ndarray) -> np.ndarray:
    """Return robust inverse standard deviations: from the known noise, an absolute and a relative error."""
    shapes = {"known": least_std**2, "absolute": np.ones(len(delays)), "relative": delays**2}
    variance = VarianceComponents.fit(shapes, residuals**2, np.isfinite(residuals)).variance()
    std = np.sqrt(np.maximum(variance, least_std**2 + 1e-10))
    return np.sqrt(robust_weights(residuals / std)) / std
