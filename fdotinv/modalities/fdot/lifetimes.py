"""Fluorescence lifetimes, from how far the emission lags behind the excitation.

At the complex rate ``z``, a dye of lifetime ``tau`` has the yield ``h / (1 + z tau)``. The image ``h`` comes
from continuous light, and is cut into parts: each inclusion, and the rest of each region. A lifetime for each
part is fitted to the delays ``-Re(log(B(z) / B(0)) / z)`` of the Born ratios ``B``. Gains, the instrument's
response, a drift that both lights share, and most of the model's error cancel in those.
"""

from typing import Any

import numpy as np

from ...engine.measure.candidates import Candidates
from ...engine.measure.intervals import Z_95
from ...engine.measure.measures import Measures
from ...engine.problem.problem import Iterate
from ...light.calibration.arrivals import Arrivals, delay_weights
from ...light.histograms import DRIFT_STD
from ...light.transport.transfer import Transfer
from ...solvers.outer.few_parameters import fit_parameters
from .timing import Timing, born_ratios

_LOG_LIFETIME_STD = 1.0  # about the median delay
_LOG_AMOUNT_STD = 0.2  # of a part's share in the readings
_TRANSIT_STD = 0.1  # relative, of the time that the emission takes to leave, whose optics are least known
_UNSEEN_TRANSIT = 0.03  # of that time too: the error from a part's depth and shape, which no pattern shows
_LEAST_ERROR = 0.01  # of a lifetime: its tail is lost in the dark counts, and a part holds some other dye
_LAG_STD = 0.005  # ns, of the emission's time zero against the excitation's
_LEAK_STD = 0.05  # of the median Born ratio
_LEAST_SHARE = 0.002  # of all the dye: a region with less has only the blur of what lies beside it
_LEAST_DYE = 0.1  # of the image's peak, from which the map has a lifetime


def measure_lifetimes(
    timing: Timing, offset: np.ndarray, iterate: Iterate, candidates: Candidates
) -> Measures:
    """Return the lifetimes of the inclusions and the regions, their maps, and the curves to draw.

    ``offset`` is the stated leak, which was taken off the Born ratios.
    """
    model: Any = iterate.problem.model
    domain, image = model.domain, iterate.parameters
    excesses = [domain.scatter(domain.on_root(roi.excess, image)) for _, roi in candidates.inclusions]
    organs = [domain.scatter(weights) / domain.mass for weights in candidates.organs] or [1 + 0 * image]
    parts = np.array([*excesses, *((image - sum(excesses)).clip(0) * share for share in organs)])
    leak = model.gather_data(offset) + iterate.shared_coefficients.get("leak", 0.0)
    # An image drains an inclusion's surround into it, so the fit takes each region's dye to be even.
    evened = [
        share * domain.vectors.dot(domain.mass, part) / domain.vectors.dot(domain.mass, share)
        for share, part in zip(organs, parts[len(excesses) :], strict=True)
    ]
    lifetimes, covariance = _fitted(timing.lags, iterate, np.array([*excesses, *evened]), leak)
    shares = timing.shares(lifetimes)

    def keys(amounts: np.ndarray) -> dict[str, Any]:
        """Describe a mixture of the parts. It has no lifetime if the readings add little to the prior."""
        weights = amounts * lifetimes / (amounts @ lifetimes or 1.0)
        std, mean = np.sqrt(weights @ covariance @ weights), amounts @ lifetimes / (amounts.sum() or 1.0)
        found = {"lifetime": mean, "lifetime_interval": mean * np.exp([-Z_95 * std, Z_95 * std])}
        found |= {"dye_shares": shares @ amounts / (amounts.sum() or 1.0)} if len(shares) else {}
        return found if 0 < std < _LOG_LIFETIME_STD / 2 * np.linalg.norm(weights) else dict.fromkeys(found)

    held = [domain.vectors.total(parts @ domain.scatter(a[0].weights)) for *_, a in candidates.regions]
    least = _LEAST_SHARE * domain.vectors.dot(domain.mass, image)
    mixture = parts / parts.sum(axis=0).clip(1e-300)
    maps = {"lifetime": lifetimes @ mixture * (image > _LEAST_DYE * domain.vectors.maximum(image))}
    maps |= {
        f"yield_{dye:g}ns": image * (row @ mixture) for dye, row in zip(timing.dyes, shares, strict=True)
    }
    return Measures(
        inclusions=list(map(keys, np.eye(len(parts))[: len(excesses)])),
        regions=[keys(amounts * (amounts.sum() > least)) for amounts in held],
        maps={name: domain.gather(values) for name, values in maps.items()},
        curves=_curves(timing, iterate, lifetimes @ mixture, leak) if timing.histograms else [],
    )


def _fitted(
    lags: list[Arrivals], iterate: Iterate, parts: np.ndarray, leak: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each part's lifetime, and the posterior covariance of their logarithms.

    The other parameters are the logarithm of a factor on each part, an error of the emission's transit, a
    lag, and a further leak, which arrives with the excitation and so shows better than in continuous light.
    """
    model: Any = iterate.problem.model
    errors, count, emission = iterate.problem.errors, len(parts), model.emission
    plain, leak = np.tile(born_ratios(emission, parts, 0.0, 0.0), (len(lags), 1)), np.tile(leak, len(lags))
    rows = [
        (
            born_ratios(emission, parts, lag.rate, lag.rate),
            born_ratios(emission, parts.sum(axis=0)[None], lag.rate, 0.0),
            np.full((model.count, 1), lag.rate),
            lag.delays,
            lag.std,
        )
        for lag in lags
    ]
    late, instant, z, delays, std = map(np.concatenate, zip(*rows, strict=True))
    live = np.tile(model.gather_data(errors.live & ~errors.outliers), len(lags)) & np.isfinite(delays)
    live &= (plain.sum(axis=1) > np.abs(leak)) & (late.sum(axis=1) != 0)
    if np.count_nonzero(live) < 2:
        return np.ones(count), np.eye(count)
    plain, late, leak, z, delays, std = (values[live] for values in (plain, late, leak, z, delays, std))
    transit = (np.log(instant[live] / late.sum(axis=1, keepdims=True) + 0j) / z)[:, 0]

    def predicted(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the delays and their Jacobian."""
        lifetimes, amounts = np.exp(x[:-3].clip(-20, 20)).reshape(2, -1)
        now, then = (
            np.column_stack([part, leak + x[-1]])
            for part in (plain * amounts, late * amounts / (1 + z * lifetimes))
        )
        first, second = now.sum(axis=1, keepdims=True), then.sum(axis=1, keepdims=True)
        by_amounts, by_leak = (now / first - then / second)[:, :-1] / z, (1 / first - 1 / second) / z
        by_lifetimes = then[:, :-1] / second * lifetimes / (1 + z * lifetimes)
        columns = np.column_stack([by_lifetimes, by_amounts, transit, np.ones(len(transit)), by_leak]).real
        return (np.log(first / second + 0j) / z).real[:, 0] + columns[:, -3:-1] @ x[-3:-1], columns

    stds = [
        _LOG_LIFETIME_STD,
        _LOG_AMOUNT_STD,
        _TRANSIT_STD,
        _LAG_STD,
        _LEAK_STD * np.median(plain.sum(axis=1)),
    ]
    prior_std, weights = np.repeat(stds, [count, count, 1, 1, 1]), 1 / np.hypot(std, DRIFT_STD)
    x = mean = np.append(np.full(count, np.log(max(np.median(delays), _LAG_STD))), np.zeros(count + 3))
    for _ in range(3):
        fit = fit_parameters(
            lambda x: weights * (delays - predicted(x)[0]),
            lambda x: weights[:, None] * predicted(x)[1],
            x,
            prior_std=prior_std,
            mean=mean,
        )
        x, residuals = fit.parameters, fit.residual / weights
        for rate in np.unique(z):  # each has a noise of its own
            own = z[:, 0] == rate
            weights[own] = delay_weights(residuals[own], std[own], (delays - residuals)[own])
    # What the counts' noise does not explain is smooth, so that no number of readings averages it away.
    influence = (weights[:, None] * predicted(x)[1][:, :count]) ** 2
    squares = (residuals**2 - std**2).clip(max=9 / weights**2) + (_UNSEEN_TRANSIT * transit.real) ** 2
    excess = squares @ influence / influence.sum(axis=0).clip(1e-300)
    lifetimes = np.exp(x[:count])
    return lifetimes, fit.posterior.covariance[:count, :count] + np.diag(
        excess.clip(0) / lifetimes**2 + _LEAST_ERROR**2
    )


def _curves(
    timing: Timing, iterate: Iterate, lifetimes: np.ndarray, leak: np.ndarray
) -> list[dict[str, Any]]:
    """Predict the histograms of a few pairs."""
    problem: Any = iterate.problem
    (excitation, emission), labels = timing.histograms, problem.table.labels
    pairs, drift = emission.examples(), problem.findings.recovered.get("drift_ps", 0) / 1000
    transfer = Transfer(problem.model.excitation, pairs)
    emitted = transfer.fluorescent(problem.model.emission.light.transport, iterate.parameters, lifetimes)
    return [
        *excitation.curves("Excitation", labels, pairs, transfer.direct, drift),
        *emission.curves(
            "Emission", labels, pairs, lambda z: emitted(z) + leak[pairs] * transfer.direct(z), drift
        ),
    ]
