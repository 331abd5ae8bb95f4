"""The maximum a posteriori (MAP) fit of the optics, gains and positions to the excitation readings."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from ...runtime.memory import available_to_all
from ...runtime.progress import stage
from ...solvers.empirical_bayes import likeliest_std
from ...solvers.linear_gaussian import LinearGaussian
from ...solvers.operators import Map
from ...solvers.outer.few_parameters import gauss_newton_step
from ...solvers.robust import robust_weights
from ..transport.fields import Excitation
from .approximation import PRIORS, ApproximationErrors
from .arrivals import ArrivalFit, Arrivals
from .basis import OpticsBasis
from .comparison import compare, log_noise
from .excitation_model import ExcitationModel
from .priors import LOG_GAIN_STD, LOG_MUA_STD, POSITION_STD
from .screening import bin_sums

# These bound the cost, which grows as the readings times the square of the parameters.
_MOST_OPTODES, _MOST_READINGS = 200, 12_000  # of the sources, and likewise of the detectors
_REGION_STEPS, _MOST_STEPS = 2, 8
_SHARE_STD = (0.1, 0.5)  # of SP3's fitted share: about 0 for diffuse light, and about 1 for real light
_UNSHARED = 0.3  # of a reading's approximation error: what its pattern gets wrong


@dataclass(frozen=True, eq=False)
class OpticsFit:
    """The MAP estimate ``x`` of a ``model``'s parameters, with their ``prior_std`` and posterior
    ``covariance``.
    """

    model: ExcitationModel
    x: np.ndarray
    prior_std: np.ndarray
    covariance: np.ndarray
    errors: ApproximationErrors
    warnings: list[str]
    drift: float | None = None  # of time zero in ns, if arrival times were fitted too

    @property
    def sp3_share(self) -> float:
        """Return the coefficient of the gap to SP3, which is the probability that the light is real."""
        return float(np.clip(self.x[self.model.sp3_share], 0, 1))


def fit_optics(
    stated: Excitation,
    basis: OpticsBasis,
    samples: np.ndarray,
    sound: np.ndarray | bool,
    coarsening: np.ndarray,
    optics_std: list[np.ndarray],
    arrivals: Arrivals | None = None,
) -> OpticsFit:
    """Fit an ``ExcitationModel`` to the logarithm of the measured ``samples`` that are ``sound``.

    Each Gauss-Newton step first estimates the noise and the robust weights from the last residuals. The first
    step fits the regions and the positions, at which the approximation errors are then found. Later steps add
    a smooth absorption for what is left, whose prior is set by empirical Bayes.

    Args:
        stated: The diffusion model, on the mesh of the ``basis``.
        coarsening: The gap in the log readings between the user's mesh and this one.
        optics_std: The prior standard deviations of the parameters of ``mua``, and of ``musp``.
        arrivals: Any times of flight, which are fitted too.
    """
    instrument, live = stated.instrument, np.isfinite(samples)
    readout, bins = instrument.for_calibration(live)
    measured, modelled = bin_sums(np.where(sound, samples, np.nan), bins), readout.read(stated.exitance)
    used, wanted = (
        _affordable(stated, readout.pairs, (measured > 0) & (modelled > 0), free_bytes)
        for free_bytes in (available_to_all(instrument.domain.comm), np.inf)
    )
    warnings = [
        f"Free memory is short, so the optics were fitted to {len(used):,} of {len(wanted):,} readings. With "
        "more memory the result would be a little different, and more certain."
    ] * (len(used) < len(wanted))
    first = compare(measured[used], modelled[used], instrument.channels(readout.pairs[used]))
    model = ExcitationModel(stated, basis, live, used, np.quantile(measured[used], 0.05))
    parts, mean, prior_std = model.parts, np.zeros(model.size), np.full(model.size, np.inf)
    mean[parts["errors"]], prior_std[parts["errors"]] = np.transpose(list(PRIORS.values()))
    prior_std[parts["mua"]], prior_std[parts["musp"]] = optics_std
    prior_std[parts["positions"]], prior_std[parts["gains"]] = POSITION_STD, LOG_GAIN_STD
    prior_std[parts["dark"]] = 1e-6 if arrivals else 1.0  # histograms have shown their own
    x, data = mean.copy(), np.log(measured[used])
    x[parts["mua"].start] = 2 * np.log(np.clip(first.slope, 0.5, 2))  # mu_eff goes as the root of mua
    x[parts["level"]] = np.median(data - model.log_light(x))

    times = ArrivalFit(model, arrivals, used) if arrivals else None
    residuals, floor = first.residuals, instrument.domain.arrays.fineness
    unfitted = 1.0  # the share of the noise's variance that the fit leaves in its residuals
    for count in range(_MOST_STEPS):
        stage(f"fitting the optics, pass {count + 1} of at most {_MOST_STEPS}")
        variance = log_noise(residuals, np.exp(data - residuals)).variance() / unfitted + floor**2
        std = np.sqrt(variance + (_UNSHARED * model.errors @ x[parts["errors"]]) ** 2)
        weights, before = np.sqrt(robust_weights(residuals / std)) / std, model.log_light(x)
        step = _GaussNewtonStep(model, data, weights, times, x, smooth=count >= _REGION_STEPS)
        if count >= _REGION_STEPS:
            prior_std = step.estimated_std(mean, prior_std, parts["smooth"], LOG_MUA_STD)
        if count == _REGION_STEPS:
            share = model.sp3_share
            mean[share] = _chance_of_real_light(share, *step.posterior(mean, prior_std))
            prior_std[share] = 1e-3
        x, effective_parameters = step.line_search(mean, prior_std)
        residuals = data - model.log_light(x)
        unfitted = max(len(data) - effective_parameters, 1) / len(data)
        if count == _MOST_STEPS - 1 or (count >= _REGION_STEPS and np.std(data - residuals - before) < floor):
            # The optics gain from positions that are free to absorb the model's errors; the image does not.
            shifts_std = step.estimated_std(mean, prior_std, parts["positions"], 2 * POSITION_STD)
            x[parts["positions"]] = step.posterior(mean, shifts_std)[0][parts["positions"]]
            covariance = step.posterior(mean, prior_std)[1]
            break
        del step  # before the next Jacobian takes as much again
        if count == 0:
            errors = ApproximationErrors.of(model.excitation(x), live, coarsening)
            model.errors = errors.columns[used] - np.median(errors.columns[used], axis=0)
            if times:
                times.allow_for(errors, x, live, coarsening)
    return OpticsFit(model, x, prior_std, covariance, errors, warnings, times.drift if times else None)


class _GaussNewtonStep:
    """One Gauss-Newton step from ``x``. Each rank holds the model's ``rows`` of the weighted Jacobian.

    The methods take the prior's ``mean`` and standard deviations, which the step may itself estimate.
    """

    def __init__(
        self,
        model: ExcitationModel,
        data: np.ndarray,
        weights: np.ndarray,
        times: ArrivalFit | None,
        x: np.ndarray,
        *,
        smooth: bool,
    ) -> None:
        weights, columns = weights[model.rows], model.jacobian(x, smooth=smooth)
        columns *= weights[:, None]
        self._misfit: Map = lambda at: weights * (data - model.log_light(at))[model.rows]
        if times:
            self._misfit, columns = times.joined(x, self._misfit, columns, weights)
        self._x, self._residual = x, self._misfit(x)
        self._linear = LinearGaussian(columns, model.basis.domain.vectors)

    def posterior(self, mean: np.ndarray, prior_std: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the posterior mean and covariance of the linearised model."""
        linear = self._linear.with_prior(prior_std)
        return mean + linear.fit(self._residual + linear.columns @ (self._x - mean)), linear.covariance

    def estimated_std(self, mean: np.ndarray, prior_std: np.ndarray, part: slice, most: float) -> np.ndarray:
        """Return ``prior_std`` with that of one ``part`` set by empirical Bayes, marginalising the others.

        The part's marginal posterior precision, less its prior's, is the precision that the readings give.
        """
        estimated = prior_std.copy()
        estimated[part] = most
        estimate, covariance = self.posterior(mean, estimated)
        precision = np.linalg.inv(covariance[part, part])
        of_readings = precision - np.eye(len(precision)) / most**2
        estimated[part] = likeliest_std(of_readings, precision @ estimate[part], most / 100, most)
        return estimated

    def line_search(self, mean: np.ndarray, prior_std: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the parameters after a line search, and how many of them the readings determine.

        Only as many of the leading parameters move as the Jacobian has columns.
        """
        size = self._linear.columns.shape[1]
        linear, rest = self._linear.with_prior(prior_std[:size]), self._x[size:]
        x, _, _ = gauss_newton_step(
            lambda at: self._misfit(np.append(at, rest)),
            linear,
            self._x[:size],
            self._residual,
            mean[:size],
            tolerance=0.01,
        )
        return np.append(x, rest), linear.effective_parameters


def _chance_of_real_light(share: int, estimate: np.ndarray, covariance: np.ndarray) -> float:
    """Return the posterior probability that the parameter ``share``, that of SP3, is 1 and not 0.

    It can only be one of the two, but the mesh's errors in the gap draw its ``estimate`` towards 0
    (regression dilution).
    """
    stds = np.hypot(covariance[share, share] ** 0.5, _SHARE_STD)
    diffuse, real = -(((np.clip(estimate[share], 0, 1) - np.array([0, 1])) / stds) ** 2) / 2 - np.log(stds)
    return float(expit(real - diffuse))


def _affordable(stated: Excitation, pairs: np.ndarray, usable: np.ndarray, free_bytes: float) -> np.ndarray:
    """Choose the readings to fit: all that are ``usable``, or those of as many optodes as time and memory
    allow.
    """
    domain, random = stated.instrument.domain, np.random.default_rng(0)
    fields = np.sum(pairs.max(axis=0) + 1)
    room = free_bytes / (24 * len(domain.arrays.points) * fields)
    for index in (pairs[:, 0], stated.instrument.channels(pairs)[-1].index):
        count = index.max() + 1
        usable = (
            usable
            & (random.permutation(count) < np.clip(room * count, _MOST_OPTODES // 10, _MOST_OPTODES))[index]
        )
    return np.sort(random.permutation(np.flatnonzero(usable))[:_MOST_READINGS])
