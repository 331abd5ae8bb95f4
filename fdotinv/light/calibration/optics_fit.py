"""The maximum a posteriori (MAP) fit of the optics, gains and positions to the excitation readings."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import expit

from ...runtime.memory import available_to_all
from ...runtime.progress import stage
from ...solvers.empirical_bayes import likeliest_std
from ...solvers.linear_gaussian import LinearGaussian
from ...solvers.operators import WHOLE, Map
from ...solvers.outer.few_parameters import Fit, fit_parameters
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
    first, data = (
        compare(measured[used], modelled[used], instrument.channels(readout.pairs[used])),
        np.log(measured[used]),
    )
    model = ExcitationModel(stated, basis, live, used, np.quantile(measured[used], 0.05))
    parts, mean, prior_std = model.parts, np.zeros(model.size), np.full(model.size, np.inf)
    mean[parts["errors"]], prior_std[parts["errors"]] = np.transpose(list(PRIORS.values()))
    prior_std[parts["mua"]], prior_std[parts["musp"]] = optics_std
    prior_std[parts["positions"]], prior_std[parts["gains"]] = POSITION_STD, LOG_GAIN_STD
    prior_std[parts["dark"]] = 1e-6 if arrivals else 1.0  # histograms have shown their own
    x = mean.copy()
    x[parts["mua"].start] = 2 * np.log(np.clip(first.slope, 0.5, 2))  # mu_eff goes as the root of mua
    x[parts["level"]] = np.median(data - model.log_light(x))

    times = arrivals and ArrivalFit(model, arrivals, used)
    residuals, floor = first.residuals, instrument.domain.arrays.fineness
    unfitted = 1.0  # the share of the noise's variance that the fit leaves in its residuals
    for step in range(_MOST_STEPS):
        stage(f"fitting the optics, pass {step + 1} of at most {_MOST_STEPS}")
        variance = log_noise(residuals, np.exp(data - residuals)).variance() / unfitted + floor**2
        std = np.sqrt(variance + (_UNSHARED * model.errors @ x[parts["errors"]]) ** 2)
        weights, before = np.sqrt(robust_weights(residuals / std)) / std, model.log_light(x)
        columns = weights[:, None] * model.jacobian(x, smooth=step >= _REGION_STEPS)
        misfit: Map = partial(_misfit, model, data, weights)
        if times:
            misfit, columns = times.joined(x, misfit, columns, weights)
        if step >= _REGION_STEPS:
            linearised, share = misfit(x) + columns @ x, model.sp3_share
            prior_std = _estimated_std(
                columns, linearised - columns @ mean, prior_std, parts["smooth"], LOG_MUA_STD
            )
        if step == _REGION_STEPS:
            real = _chance_of_real_light(share, columns, linearised, mean, prior_std)
            mean[share], prior_std[share] = real, 1e-3
        fit = _gauss_newton_step(misfit, x, columns, mean, prior_std)
        x = np.pad(fit.parameters, (0, model.size - len(fit.parameters)))
        residuals = data - model.log_light(x)
        unfitted = max(len(data) - fit.posterior.effective_parameters, 1) / len(data)
        if step == _MOST_STEPS - 1 or (step >= _REGION_STEPS and np.std(data - residuals - before) < floor):
            covariance, positions = fit.posterior.covariance, parts["positions"]
            x[positions] = _fitted_shifts(columns, linearised - columns @ mean, prior_std, positions)
            break
        del columns, fit  # before the next ones take as much again
        if step == 0:
            errors = ApproximationErrors.of(model.excitation(x), live, coarsening)
            model.errors = errors.columns[used] - np.median(errors.columns[used], axis=0)
            if times:
                times.allow_for(errors, x, live, coarsening)
    return OpticsFit(model, x, prior_std, covariance, errors, warnings, times.drift if times else None)


def _fitted_shifts(
    columns: np.ndarray, data: np.ndarray, prior_std: np.ndarray, positions: slice
) -> np.ndarray:
    """Return the posterior mean of the optodes' shifts, under a prior whose std is set by empirical Bayes.

    The optics gain from positions that are free to absorb the model's errors, but the image does not.
    """
    slid_std = _estimated_std(columns, data, prior_std, positions, 2 * POSITION_STD)
    return LinearGaussian(columns, WHOLE, slid_std).fit(data)[positions]


def _misfit(model: ExcitationModel, data: np.ndarray, weights: np.ndarray, x: np.ndarray) -> np.ndarray:
    return weights * (data - model.log_light(x))


def _gauss_newton_step(
    misfit: Map,
    x: np.ndarray,
    columns: np.ndarray,
    mean: np.ndarray,
    prior_std: np.ndarray,
) -> Fit:
    """Take one step, with a line search, in as many leading parameters as there are ``columns``."""
    size = columns.shape[1]
    return fit_parameters(
        lambda trial: misfit(np.pad(trial, (0, len(x) - size))),
        lambda _: columns,
        x[:size],
        prior_std=prior_std[:size],
        mean=mean[:size],
        max_steps=1,
        tolerance=0.01,
    )


def _chance_of_real_light(
    share: int, columns: np.ndarray, data: np.ndarray, mean: np.ndarray, prior_std: np.ndarray
) -> float:
    """Return the posterior probability that the parameter ``share``, that of SP3, is 1 and not 0.

    It can only be one of the two, but the mesh's errors in the gap draw its estimate towards 0 (regression
    dilution).
    """
    posterior = LinearGaussian(columns, WHOLE, prior_std)
    estimate = np.clip((mean + posterior.fit(data - columns @ mean))[share], 0, 1)
    stds = np.hypot(posterior.covariance[share, share] ** 0.5, _SHARE_STD)
    diffuse, real = -(((estimate - np.array([0, 1])) / stds) ** 2) / 2 - np.log(stds)
    return float(expit(real - diffuse))


def _estimated_std(
    columns: np.ndarray, data: np.ndarray, prior_std: np.ndarray, part: slice, most: float
) -> np.ndarray:
    """Return ``prior_std`` with that of one ``part`` set by empirical Bayes, marginalising the others.

    The part's marginal posterior precision, less that of its prior, is the precision that the readings give.
    """
    estimated = prior_std.copy()
    estimated[part] = most
    posterior = LinearGaussian(columns, WHOLE, estimated)
    precision = np.linalg.inv(posterior.covariance[part, part])
    of_readings = precision - np.eye(len(precision)) / most**2
    estimated[part] = likeliest_std(of_readings, precision @ posterior.fit(data)[part], most / 100, most)
    return estimated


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
