"""Splits histograms, or amplitudes and phases, into readings of continuous light and delays."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...errors import InputError
from ...light.calibration.arrivals import Arrivals
from ...light.histograms import Histograms
from ...light.modulation import frequencies_of
from ...light.transport.fields import Excitation
from ...light.transport.solver import LightSolver
from .born_ratio import Emission

_LIGHTS = ("excitation", "emission")
_LEAST_RATIO = 1.2  # of two lifetimes that are to be unmixed


@dataclass(frozen=True, eq=False)
class Timing:
    """What a scan tells of time.

    Attributes:
        lags: Of the emission behind the excitation, at each rate.
        arrivals: The excitation's own times of flight, if there are ``histograms`` of both lights.
        dyes: The two lifetimes to unmix, or none.
    """

    lags: list[Arrivals]
    dyes: tuple[float, ...]
    arrivals: Arrivals | None = None
    histograms: tuple[Histograms, ...] = ()

    def shares(self, lifetimes: np.ndarray) -> np.ndarray:
        """Return a row for each of the ``dyes``: its share in mixtures that seem to have these lifetimes."""
        if not self.dyes:
            return np.zeros((0, len(lifetimes)))
        rate = self.lags[0].rate
        mixed, first, second = (1 / (1 + rate * tau) for tau in (lifetimes, *self.dyes))
        # A mixture is the weighted mean of the two factors. With phases alone, it has that mean's angle.
        gaps = [(one / mixed).imag if rate.imag else one - mixed for one in (first, second)]
        share = (gaps[1] / (gaps[1] - gaps[0])).clip(0, 1)
        return np.array([share, 1 - share])


def split_timing(stated: Emission, data: Any) -> tuple[Any, Timing | None]:
    """Return a user's ``data`` as those of continuous light, and their timing if they have any."""
    if not isinstance(data, Mapping):
        return data, None
    data, count = dict(data), len(stated.excitation.readings)
    lights: Any = [data.get(name) for name in _LIGHTS]
    dyes, frequencies = tuple(np.ravel(data.pop("lifetimes", ()))), frequencies_of(data.pop("frequency", 0))
    if dyes and not (len(dyes) == 2 and 0 < _LEAST_RATIO * min(dyes) <= max(dyes) < np.inf):
        raise InputError("lifetimes must be those of two dyes in ns, and differ by a fifth or more.")
    counted = [isinstance(light, Histograms) for light in lights]
    if not (dyes or any(frequencies) or any(counted)):
        return data, None
    arrays = [light.totals for light in lights] if all(counted) else lights
    if data.keys() & {"dark", "before"} or not all(
        np.shape(a) in ((count,), (len(frequencies), count))
        and (
            all(counted)
            or (
                all(frequencies)
                and np.size(lights[1]) == len(frequencies) * count
                and np.iscomplexobj(lights[1])
            )
        )
        for a in arrays
    ):
        raise InputError(
            f"For lifetimes, 'excitation' and 'emission' must be one scan of {count} pairs, without 'dark' "
            "or 'before': both Histograms, or complex with a 'frequency' and a row for each frequency."
        )
    continuous, timing = (
        _counted(lights[0], lights[1], dyes)
        if all(counted)
        else _modulated(stated, lights[0], lights[1], frequencies, dyes)
    )
    return data | dict(zip(_LIGHTS, continuous, strict=True)), timing


def born_ratios(emission: Emission, dyes: np.ndarray, inward: complex, outward: complex) -> np.ndarray:
    """Return a column for each row of ``dyes``, with the excitation and the emission at these rates."""
    instrument, mass = emission.excitation.instrument, emission.medium.domain.mass
    fields = Excitation(LightSolver.at(emission.excitation.light.transport, inward), instrument)
    fields.light.release()
    light = LightSolver.at(emission.light.transport, outward)

    def emitted(powers: np.ndarray) -> np.ndarray:
        if np.iscomplexobj(powers) and not light.frequency:
            return emitted(powers.real) + 1j * emitted(powers.imag)
        return fields.readout.read(light.emitted(powers))

    columns = np.column_stack([emitted(fields.fluence * (mass * dye)[:, None]) for dye in dyes])
    light.release()
    return columns / (fields.readings[:, None] + 1e-300)


def _counted(excitation: Histograms, emission: Histograms, dyes: tuple[float, ...]) -> tuple[Any, Timing]:
    """Take Laplace transforms at the emission's rate, which is too low to favour the early, direct light."""
    rate = 1 / emission.delay
    (direct, direct_std), (emitted, emitted_std) = (
        np.real(h.log_shape(rate)) / rate for h in (excitation, emission)
    )
    lags = Arrivals(rate, direct - emitted, np.hypot(direct_std, emitted_std))
    # An emission that is lost in the dark counts is a reading too.
    totals = np.where(emission.counts.any(axis=1), emission.light.sum(axis=1), np.nan) / emission.gain
    return (excitation.totals, totals), Timing(
        [lags], dyes, Arrivals(rate, -direct, direct_std), (excitation, emission)
    )


def _modulated(
    stated: Emission, excitation: np.ndarray, emission: np.ndarray, frequencies: Any, dyes: tuple[float, ...]
) -> tuple[Any, Timing]:
    """Restore what modulation takes off the amplitudes: by the tissue for a uniform dye, and by its decay.

    Those of the lowest frequency have lost least, and are taken. All the phases give delays.
    """
    rates, phases = (
        -2e-3j * np.pi * np.array(frequencies),
        np.atleast_2d(np.angle(emission * np.conj(excitation))),
    )
    if np.nanmedian(phases[0]) <= 0:
        raise InputError(
            "The emission's phase is ahead of the excitation's. It must be positive for a delay."
        )
    uniform, instrument = np.ones((1, stated.medium.domain.size)), stated.excitation.instrument
    plain, late = (born_ratios(stated, uniform, rate, rate)[:, 0] for rate in (0.0, rates[0]))
    direct = Excitation(LightSolver.at(stated.excitation.light.transport, rates[0]), instrument)
    gains, decay = (
        np.abs(stated.excitation.readings / direct.readings),
        np.cos((phases[0] - np.angle(late)).clip(0, 1.4)),
    )
    excitation, emission = (gains * np.abs(np.atleast_2d(light)[0]) for light in (excitation, emission))
    lags = [Arrivals(z, row / abs(z), np.zeros(len(row))) for z, row in zip(rates, phases, strict=True)]
    return (excitation, emission * np.abs(plain / late) / decay), Timing(lags, dyes)
