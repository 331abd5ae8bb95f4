"""Histograms of photons' arrival times, and their Laplace and Fourier transforms.

A histogram is the tissue's impulse response convolved with the instrument's. So its transform
``H(z) = sum(counts exp(-z t))``, divided by that of the response, is the tissue's own. At ``z = -i omega`` it
is a reading of modulated light, and at a real ``z`` one of continuous light under the further absorption
``z n / c``. Times are in ns, and rates in 1/ns.
"""

from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

import numpy as np
import scipy  # whose ndimage is slow to import, and is so loaded only on use

from ..errors import InputError

DRIFT_STD = 0.05  # ns, of time zero between the response and a scan

Transform = Callable[[complex], Any]
"""A transfer function ``H(z)``, with a value for each of some pairs."""

_FEWEST_BINS, _MOST_POINTS = 16, 150
_LEAD = 3 * DRIFT_STD  # by which light may seem to come before the response rises
_FOOT = 0.01  # of the response's peak, where it starts to rise
_CUT_OFF = 0.003  # of the peak: a decay that ends above it comes out some per cent too fast
_SIGNIFICANT = 5.0  # standard deviations of a pair's total, below which it holds nothing


class Histograms:
    """Photon counts by pair and time bin, as time-correlated single-photon counting (TCSPC) records them.

    Args:
        counts: Raw counts, with a row for each of the model's pairs. Dark counts are found and taken off.
        response: The instrument response function on the same bins: one curve, or a row for each pair.
        bin_width: In ps.
        gain: The counts for a unit of light, relative to those of the histograms that these are divided by.

    Attributes:
        dark: Each pair's dark counts in a bin.
        totals: Each pair's light. It is NaN for a pair that holds nothing but dark counts.
        delay: The median pair's mean time of flight in ns, or the response's width if that is more.
        frequencies: Those in MHz that hold most of what the histograms tell: 0, and the one that delays the
            median pair by two radians, and so by about one radian over the width of its curve.
    """

    def __init__(self, counts: Any, response: Any, *, bin_width: float, gain: float = 1.0) -> None:
        self.counts, response = _checked(counts, "histograms"), _checked(response, "response")
        (pairs, bins), self.bin_width, self.gain = self.counts.shape, bin_width, gain
        if not (0 < bin_width < np.inf and 0 < gain < np.inf):
            raise InputError(f"bin_width and the gain must be positive, not {bin_width} and {gain}.")
        if response.shape not in ((1, bins), (pairs, bins)):
            raise InputError(
                f"The response has {len(response)} curves of {response.shape[1]} bins, but the histograms "
                f"have {pairs} of {bins}. Give one curve or one for each pair, on the same time scale."
            )
        rises, lit = self._rises(response)
        start = max(rises[lit].min() - int(np.ceil(1000 * _LEAD / bin_width)), 0)
        self._times = (np.arange(bins) - rises[lit].min()) * bin_width / 1000
        self.dark, self._gate, self._quiet = _dark_and_gate(self.counts, start)
        dark, gate, _ = _dark_and_gate(response, start)
        self._response = np.broadcast_to((response - dark[:, None]) * gate, (pairs, bins))
        self.light = (self.counts - self.dark[:, None]) * self._gate
        self._sums = self.light.sum(axis=1)
        self._live = lit & (self._sums > _SIGNIFICANT * self._std(np.ones(bins)))
        self.totals = np.where(self._live, self._sums / gain, np.nan)
        self.delay = self._checked_delay()
        self.frequencies = (0.0, float(f"{1000 / (np.pi * self.delay):.2g}"))

    @property
    def warnings(self) -> list[str]:
        """Word curves that end before the light does, which makes every time too short."""
        pooled = self.light.sum(axis=0)[self._gate]
        left = pooled[-1 - len(pooled) // 50 :].mean() / self._smoothed(pooled).max()
        return [
            f"The histograms end while the light is still {left:.1%} of its peak, so times and lifetimes "
            "come out too short. Record a longer window with the pulse early in it, or slow the laser down."
        ] * bool(left > _CUT_OFF)

    def log_shape(self, z: complex) -> tuple[np.ndarray, np.ndarray]:
        """Return each pair's ``log(H(z) / H(0))`` less the response's, and its standard deviation.

        No gain enters it. The real and imaginary parts of the second are the standard deviations of those of
        the first. They are those of Poisson counts, to first order.
        """
        kernel = np.exp(-z * self._times * self._gate.cumsum().clip(max=1))
        with np.errstate(all="ignore"):
            shape = self.light @ kernel / self._sums
            values = np.log(shape * self._response.sum(axis=1) / (self._response @ kernel))
            slopes = (kernel / shape[:, None] - 1) / self._sums[:, None]
            std = self._std(slopes.real) + 1j * self._std(slopes.imag)
        return np.where(self._live, values, np.nan), np.where(self._live, std, 0.0)

    def readings(self, frequencies: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
        """Return the log totals, then each frequency's log modulation and phase, and the noise of all."""
        totals = (
            np.log(self.totals),
            np.nan_to_num(self._std(np.ones(len(self._gate))) / self.gain / self.totals),
        )
        shapes = [np.array(self.log_shape(-2e-3j * np.pi * frequency)) for frequency in frequencies[1:]]
        values, std = np.hstack([totals, *(part for shape in shapes for part in (shape.real, shape.imag))])
        return values, std

    def examples(self) -> np.ndarray:
        """Choose three pairs to draw: a bright, a typical and a faint one."""
        order = np.argsort(-self.totals)[: np.count_nonzero(self._live)]
        return order[(len(order) * np.array([0.1, 0.5, 0.9])).astype(int)]

    def curves(
        self, light: str, labels: Mapping[str, Any], pairs: np.ndarray, transfer: Transform, drift: float
    ) -> list[dict[str, Any]]:
        """Return the measured curves of some ``pairs``, beside their ``transfer``'s at the same totals."""
        delayed, gated = cache(lambda z: transfer(z) * np.exp(-z * drift)), np.flatnonzero(self._gate)
        joined = 1 + len(gated) // _MOST_POINTS
        groups = gated[: len(gated) // joined * joined].reshape(-1, joined)

        def curve(k: int, pair: int) -> dict[str, Any]:
            shape = convolved(delayed, self._response[pair], self.bin_width)[k]
            predicted = shape * self._sums[pair] / (shape[gated].sum() or 1.0) + self.dark[pair]
            columns = {"times": self._times, "measured": self.counts[pair], "predicted": predicted}
            return {"light": light, "pair": f"{labels['source'][pair]} to {labels['detector'][pair]}"} | {
                name: values[groups].mean(axis=1).round(4).tolist() for name, values in columns.items()
            }

        return [curve(k, pair) for k, pair in enumerate(pairs)]

    def _std(self, slopes: np.ndarray) -> np.ndarray:
        """Return that of ``sum(slopes light)``, from the counts and from the estimate of the dark level."""
        slopes = slopes * self._gate
        return np.sqrt(
            np.sum(slopes**2 * self.counts.clip(0), axis=1)
            + slopes.sum(axis=-1) ** 2 * self.dark.clip(0) / self._quiet
        )

    def _smoothed(self, curves: np.ndarray) -> np.ndarray:
        return scipy.ndimage.uniform_filter1d(curves, 1 + int(20 / self.bin_width))

    def _rises(self, response: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the last bin before each response's peak that is at its foot, and whether it has a peak."""
        above = self._smoothed(response) - np.median(response, axis=1, keepdims=True)
        peaks, bins = above.max(axis=1, keepdims=True), np.arange(above.shape[1])
        if not (lit := peaks[:, 0] > np.median(response, axis=1)).any():
            raise InputError("The response holds no pulse that stands out of its dark counts.")
        return np.max(bins * (above < _FOOT * peaks) * (bins < above.argmax(axis=1)[:, None]), axis=1), lit

    def _checked_delay(self) -> float:
        """Find the ``delay``, and refuse a response that cannot belong: tissue only delays and widens."""
        if not self._live.any():
            raise InputError(
                "No histogram rises above its dark counts after the response does. Either they hold no "
                "light, or the response is on another time scale."
            )
        both = self._smoothed(np.array([self.light[self._live], self._response[self._live]]))
        bright = self._sums[self._live] >= np.median(self._sums[self._live])
        # Unlike the moments, the area over the peak hardly feels a long tail or noise.
        width, response = np.median((both.sum(axis=2) / both.max(axis=2))[:, bright], axis=1) * self.bin_width
        lag = np.median(np.subtract(*both.argmax(axis=2))[bright]) * self.bin_width
        if response > 1.3 * width or not -1000 * _LEAD < lag < 1000 * _LEAD + 2 * width:
            raise InputError(
                f"The response is {response:.0f} ps wide, while the bright histograms are {width:.0f} ps "
                f"wide and peak {lag:.0f} ps after it. No tissue does that, so the response is on another "
                "time scale. Give both on the same bins, with one time zero."
            )
        return float(max(np.median(np.subtract(*(both @ self._times / both.sum(axis=2)))), response / 1000))


def convolved(transfer: Transform, response: np.ndarray, bin_width: float) -> np.ndarray:
    """Return the histograms of a ``transfer`` function ``H(z)``, if the bins span one period of the laser.

    The Fourier series ends where the ``response``, which is in counts, sinks into its own noise.
    """
    spectrum = np.fft.rfft(response) / response.sum()
    kept = np.argmin(np.append(np.abs(spectrum) > max(response.sum(), 1e6) ** -0.5, False))
    rates = 2j * np.pi * np.fft.rfftfreq(len(response), bin_width / 1000)[:kept]
    return np.fft.irfft(np.array(list(map(transfer, rates))).T * spectrum[:kept], len(response))


def _checked(values: Any, what: str) -> np.ndarray:
    """Return counts as rows of floats. A row with a value that is not a number holds nothing."""
    array = np.atleast_2d(values)
    if array.dtype.kind not in "iuf" or array.ndim != 2 or array.shape[1] < _FEWEST_BINS:
        raise InputError(
            f"The {what} must be real numbers in rows of {_FEWEST_BINS} bins or more, not {array.dtype} of "
            f"shape {array.shape}."
        )
    return np.where(np.isfinite(array).all(axis=1, keepdims=True), array.astype(float), 0.0)


def _dark_and_gate(counts: np.ndarray, start: int) -> tuple[np.ndarray, np.ndarray, int]:
    """Return each row's dark counts in a bin, a mask of the bins with light, and the number without.

    The light comes from the bin ``start`` until all rows together no longer show it. The empty bins at the
    two ends of a converter's range count for neither.
    """
    bins, pooled = np.arange(counts.shape[1]), counts.sum(axis=0)
    filled = np.flatnonzero(pooled >= np.quantile(pooled[pooled > 0], 0.05) / 2) if pooled.max() > 0 else bins
    recorded = (filled[0] <= bins) & (bins <= filled[-1])
    early = recorded & (bins < start)
    if not early.any():  # either there are no dark counts, or only the last bins can show them
        early = bins >= 0.9 * len(bins) if filled[0] else recorded & (bins >= 0.9 * filled[-1])
    dark, window = counts[:, early].mean(axis=1, keepdims=True), 1 + len(bins) // 50
    scores = np.sum((counts - dark) / np.sqrt(np.abs(dark) + 1 / window), axis=0) / len(counts) ** 0.5
    shown = scipy.ndimage.uniform_filter1d(scores, window) > 3 * np.sqrt(1 / window + 1 / early.sum())
    last = bins[shown].max(initial=start)
    gate = recorded & (start <= bins) & (bins <= last + (last - start) // 4)
    quiet = early | (recorded & ~gate)
    return counts[:, quiet].mean(axis=1), gate, int(quiet.sum())
