"""Turn an instrument's numbers into readings that the model can fit, and report what that took."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...engine.problem.findings import Cause, ChannelFault, Findings
from ...errors import InputError
from ...noise import Noise
from .conventions import Convention, far_from_zero
from .errors import MAX_ANALYSED_READINGS, ResidualAnalysis
from .network import Network
from .patterns import Patterns
from .reference import Baseline, fit_uniform_body

_DEAD_FRACTION = 0.002  # of what a uniform body reads
_POOR_MISFIT = 0.1  # a misfit of the reference
_MAX_LOG_GAIN_STD = 0.4  # a scatter of the logarithms of the readings' gains
_UNDERSTATED = 2.5  # times the stated noise
_MAX_NOISE = 0.1  # of the readings: more noise than a working instrument has
_MOSTLY_UNEXPLAINED = 0.5**0.5  # of a change, and so half of its energy
_MAX_UNEXPLAINED = 0.4  # of a change: a wrong order leaves over half of it unexplained
_FLAT = {  # by the mesh's dimension
    2: "The electrodes lie along a line, as in a survey of the ground. A 2D mesh takes each for a line that "
    "runs through the body's whole depth, and lets no current past its border. If they are points on a 3D "
    "body, such as stakes, this image is wrong: use a 3D mesh.",
    3: "The electrodes lie in one plane, so the readings can hardly tell on which side of it an inclusion "
    'is, or how far from it. Add a second ring or, if the inclusions are compact, use method = "shapes".',
}
_FEW_PATTERNS = (
    "The injections and channels together make at most half of these electrodes' independent patterns, as "
    "opposite drive with opposite channels does. Such readings determine little: an inclusion may show on "
    "the wrong side, or as a smear, or not at all. Read neighbouring electrodes too."
)


@dataclass(frozen=True, eq=False)
class Screening:
    """Holds the result of screening one frame or, for a series, the mean of its frames.

    Attributes:
        readings: That frame in the model's convention, with NaN for the readings left out.
        faulty: The cause for each electrode that was left out.
        zeros: How many readings of sound electrodes were left out for being zero.
        driven: Whether those on driven electrodes were left out, because the reference did not fit them.
        copied: Whether readings were left out for being copies of their reciprocals.
        distortion: The relative part of the readings that a wrong shape or an uneven body could explain.
        unexplained: The relative part that no body could, of the readings or of their ``change``.
        wild: The indices of the frames that no body explains, though one does the rest.
    """

    convention: Convention
    readings: np.ndarray
    faulty: dict[int, Cause]
    zeros: int
    driven: bool = False
    copied: bool = False
    distortion: float = 0.0
    unexplained: float = 0.0
    change: float = 0.0
    wild: Sequence[int] = ()

    @classmethod
    def of(
        cls,
        network: Network,
        patterns: Patterns,
        readings: np.ndarray,
        contacts: np.ndarray | None,
        *,
        reference: bool = True,
    ) -> "Screening":
        """Screen a ``reference``, or else the readings themselves, against those of a uniform body."""
        uniform = patterns.read(network.uniform.resistances)
        zero, dead = _zero_readings(patterns, readings, uniform)
        copies = patterns.copies(readings[None]) & (not reference)  # a simulated reference may be exact
        readings = np.where(zero | copies | ~np.isfinite(readings), np.nan, readings)
        convention = Convention.of(patterns, readings, uniform, is_reference=reference)
        _check_any_usable(readings := convention.applied(readings))
        faulty, zeros = dict.fromkeys(dead, Cause.DEAD), _count_elsewhere(patterns, zero, dead)
        screening = cls(convention, readings, faulty, zeros, copied=bool(copies.any()))
        if len(readings) > MAX_ANALYSED_READINGS:
            return replace(screening, distortion=np.inf if reference else 0.0)
        body = fit_uniform_body(network, patterns, readings, contacts)
        analysis = ResidualAnalysis(network, body, readings[None], contacts is not None)
        screening = screening._without(analysis.faulty_electrodes(referenced=False))
        analysis = replace(analysis, frames=screening.readings[None])
        if reference:
            return replace(screening, distortion=analysis.distortion())
        return replace(screening, unexplained=analysis.unexplained()[0])

    def with_frames(
        self, network: Network, baseline: Baseline, frames: np.ndarray, contacts_known: bool
    ) -> "Screening":
        """Leave out, too, the electrodes that have failed since the reference was read."""
        sizes = np.where(baseline.live, np.nan_to_num(np.abs(frames)).max(axis=0), np.nan)
        zero, dead = _zero_readings(baseline.patterns, sizes, baseline.readings)
        copies = self.convention.patterns.copies(frames)
        screening = replace(
            self,
            readings=np.where(baseline.live & ~zero & ~copies, self.readings, np.nan),
            copied=bool(copies.any()),
            faulty=dict.fromkeys(dead, Cause.DEAD) | self.faulty,
            zeros=self.zeros + _count_elsewhere(baseline.patterns, zero, dead),
            driven=bool(np.any(np.isfinite(self.readings) & ~baseline.live)),
        )
        _check_any_usable(screening.applied(frames))
        if len(sizes) > MAX_ANALYSED_READINGS:
            return screening
        analysis = ResidualAnalysis(network, baseline, screening.applied(frames), contacts_known)
        screening = screening._without(analysis.faulty_electrodes(referenced=True))
        analysis = replace(analysis, frames=screening.applied(frames))
        wild = np.flatnonzero(analysis.wild_frames()).tolist()
        analysis = replace(analysis, frames=np.delete(analysis.frames, wild, axis=0)) if wild else analysis
        unexplained, change = analysis.unexplained()
        return replace(screening, unexplained=unexplained, change=change, wild=wild)

    def applied(self, frames: np.ndarray) -> np.ndarray:
        """Convert ``frames`` to the model's convention, with NaN for the readings left out."""
        return self.convention.applied(
            np.where(np.isfinite(self.readings) & np.isfinite(frames), frames, np.nan)
        )

    def _faults(self, body: Baseline, noise: Noise | None) -> tuple[str, ...]:
        """Return a message if no body explains the readings, as when they are in the wrong order.

        Ratios would hide a wrong order, so the readings' sizes or else their change must suit a body.
        """
        advice = "Check the order of the readings, the patterns and the electrodes' numbering."
        unconfirmed = self.unexplained >= _MAX_UNEXPLAINED * self.change
        if unconfirmed and _unlike_body(self.readings, body):
            return (f"The readings do not follow those of any body with these electrodes. {advice}",)
        if unconfirmed and self.unexplained > max(_MAX_NOISE, 2 * noise.relative if noise else 0):
            return (f"No body explains {self.unexplained:.0%} of the readings: too much for noise. {advice}",)
        return ()

    def findings(
        self,
        network: Network,
        names: list[str],
        baseline: Baseline | None,
        body: Baseline,
        noise: Noise | None,
    ) -> Findings:
        """Report what the screening has found and done."""
        warnings = [*self.convention.notes.values(), _FLAT[len(network.normal)] * bool(network.normal.any())]
        if self.zeros:
            warnings.append(f"{self.zeros} readings were left out, because they are zero.")
        relative = noise.relative if noise and not (noise.complete or np.any(noise.absolute)) else 0.0
        if 0 < _UNDERSTATED * relative < self.unexplained:
            warnings.append(
                f"No body explains {self.unexplained:.2%} of the readings, for a stated noise of "
                f"{relative:.2%}. The image was fitted only to the errors that the readings show."
            )
        warnings += [self._poor_reference(baseline), _FEW_PATTERNS * self.convention.patterns.too_few]
        left_out = ["reciprocal copies"] * self.copied + ["on driven electrodes"] * self.driven
        facts = {
            "imaging": "absolute" if baseline is None else "ratio" if baseline.by_ratio else "calibrated",
            "conventions": ", ".join(self.convention.notes),
            "left_out": ", ".join(left_out),
        }
        return Findings(
            faults=self._faults(body, noise),
            warnings=list(filter(None, warnings)),
            channel_faults=[
                ChannelFault("electrode", k, names[k], cause) for k, cause in self.faulty.items()
            ],
            recovered={name: fact for name, fact in facts.items() if fact},
        )

    def _poor_reference(self, baseline: Baseline | None) -> str:
        """Word a reference that a uniform body does not explain, unless ratios to it evidently work.

        No chest is uniform, so that alone would not tell a wrong image from a right one.
        """
        unconfirmed = bool(self.unexplained >= _MOSTLY_UNEXPLAINED * self.change)
        distorted = baseline and not baseline.by_ratio and self.distortion > _POOR_MISFIT
        if baseline is None or baseline.misfit <= _POOR_MISFIT or not (unconfirmed or distorted):
            return ""
        change = ", and no body explains the change from it" * unconfirmed
        return (
            f"A uniform body leaves {baseline.misfit:.0%} of the reference unexplained{change}. The image "
            "may be distorted, or mostly noise. Check the electrodes' places and numbering, the order of the "
            "readings, and that the mesh is fine at the electrodes."
        )

    def _without(self, inconsistent: dict[int, np.ndarray]) -> "Screening":
        """Leave out these ``inconsistent`` electrodes, each given with a mask of its readings."""
        readings = np.where(np.any([*inconsistent.values()], axis=0), np.nan, self.readings)
        return replace(
            self, readings=readings, faulty=dict.fromkeys(inconsistent, Cause.INCONSISTENT) | self.faulty
        )


def _unlike_body(readings: np.ndarray, body: Baseline) -> bool:
    """Tell whether the readings' sizes follow the ``body``'s less well than they follow a constant."""
    used = np.isfinite(readings) & far_from_zero(body.patterns, body.fitted) & (readings * body.fitted != 0)
    log_std, log_gain_std = np.log(np.abs([readings[used], readings[used] / body.fitted[used]])).std(axis=1)
    return bool(log_gain_std > max(log_std, _MAX_LOG_GAIN_STD))


def _check_any_usable(readings: np.ndarray) -> None:
    """Raise an error if no reading is left."""
    if not np.isfinite(readings).any():
        raise InputError(
            "No usable reading is left: all are zero, missing, or on electrodes that read nothing."
        )


def _count_elsewhere(patterns: Patterns, readings: np.ndarray, electrodes: list[int]) -> int:
    """Count the masked ``readings`` that use none of the ``electrodes``."""
    return int(np.count_nonzero(readings & ~np.logical_or(*patterns.roles)[electrodes].any(axis=0)))


def _zero_readings(
    patterns: Patterns, readings: np.ndarray, uniform: np.ndarray
) -> tuple[np.ndarray, list[int]]:
    """Return a mask of the readings that are zero but should not be, and list the dead electrodes."""
    sizes, informative = np.abs(readings), far_from_zero(patterns, uniform) & np.isfinite(readings)
    ratios = sizes[informative] / np.abs(uniform[informative])
    gain = np.median(ratios[ratios > 0]) if ratios.any() else 0.0
    # A single-ended potential may well be zero: its electrode may be the ground.
    zero = informative & (sizes <= _DEAD_FRACTION * gain * np.abs(uniform)) & (not patterns.offsets.size)
    informative &= ~patterns.on_driven | patterns.on_driven.all()
    dead = np.zeros(len(patterns.currents), dtype=bool)
    for role in patterns.roles:
        failed = (role & informative & zero).sum(axis=1) > np.maximum(
            0.75 * (role & informative).sum(axis=1), 2
        )
        dead, zero = dead | failed, zero | role[failed].any(axis=0)
    return zero, np.flatnonzero(dead).tolist()
