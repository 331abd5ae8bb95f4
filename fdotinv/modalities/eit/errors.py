"""Estimate the errors of EIT readings: faulty electrodes, noise, gains, and what a reference leaves."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...engine.problem.error_model import ErrorModel, SharedError
from ...solvers.robust import OUTLIER_THRESHOLD, robust_std
from .conventions import far_from_zero
from .network import Network
from .reference import Baseline, error_scales
from .regression import Regression, estimate_noise, inconsistent_electrodes, nonreciprocal_electrodes

MAX_ANALYSED_READINGS = 20_000  # the regression's matrices are dense

_MAX_FRAMES = 200
_SOUND_READING, _SOUND_CHANGE = 0.05, 0.02  # relative errors that sound electrodes have
_MAX_SHIFT = 0.004  # of the body's size
_MESH_ERROR = 0.003  # of a reading: the mesh's error away from the electrodes, which no reference cancels
# The relative error in a change, over the square of the reference's distortion: a ratio cancels the first
# order. It is kept within limits, and is never as small by ratios as where the model explains the reference.
_MODEL_ERROR_FACTOR, _MAX_MODEL_ERROR = 0.5, 0.15
_MAX_DISTORTION = (_MAX_MODEL_ERROR / _MODEL_ERROR_FACTOR) ** 0.5
_MIN_ERROR_CALIBRATED, _MIN_ERROR_BY_RATIO = 0.005, 0.015


@dataclass(frozen=True, eq=False)
class ResidualAnalysis:
    """Explains how ``frames``, with NaN for missing readings, differ from a uniform ``baseline``.

    The differences are regressed on the linearised effects of inclusions and of the instrument's drift. What
    those cannot explain is noise or a fault.
    """

    network: Network
    baseline: Baseline
    frames: np.ndarray
    contacts_known: bool

    def faulty_electrodes(self, *, referenced: bool) -> dict[int, np.ndarray]:
        """Find the faulty electrodes, each with a mask of the readings that it spoils."""
        driving, sensing = self.baseline.patterns.roles
        if not referenced and self.baseline.patterns.on_driven.mean() > 0.5:
            return {k: sensing[k] for k in self._asymmetric_electrodes()}
        candidates = [*enumerate(sensing), *enumerate(sensing | driving)]
        change = self._relative_std(np.abs(self._changes).mean(axis=1))
        floor = _SOUND_CHANGE * change if referenced else _SOUND_READING
        inconsistent = inconsistent_electrodes(
            self._changes, self._body_columns, self._scales, candidates, floor
        )
        patterns, readings = self.baseline.patterns, self.baseline.readings
        used = self._live & far_from_zero(patterns, readings) & ~np.any([*inconsistent.values()], axis=0)
        asymmetry = patterns.reciprocity_errors(self._changes.T / np.where(used, readings, np.nan))
        return (
            nonreciprocal_electrodes(np.sqrt(np.mean(asymmetry**2, axis=0)), sensing | driving, 2 * floor)
            | inconsistent
        )

    def _asymmetric_electrodes(self) -> list[int]:
        """Find the electrodes whose row of the measured resistance matrix is unlike their column.

        If most readings are on driven electrodes, the mesh's error there could pass for a fault in a
        regression. But no body and no mesh breaks this symmetry.
        """
        patterns, uniform = self.baseline.patterns, self.network.uniform.resistances
        table = np.zeros((patterns.currents.shape[1], patterns.measurements.shape[1]))
        table[tuple(patterns.pairs.T)] = self._changes[:, 0] * self.baseline.conductivity
        drives, senses = np.linalg.pinv(patterns.currents.T), np.linalg.pinv(patterns.measurements)
        known = drives @ patterns.currents.T @ patterns.measurements @ senses  # projects on what both span
        change, rows = known.T @ drives @ table @ senses @ known, np.eye(len(known), dtype=bool)
        asymmetry = np.abs(change - change.T).ravel() / np.median(np.abs(uniform))
        crosses = (rows[:, :, None] | rows[:, None]).reshape(len(rows), -1)
        return list(nonreciprocal_electrodes(asymmetry, crosses, 2 * _SOUND_READING))

    def distortion(self) -> float:
        """Return the relative part of the readings that a wrong shape or an uneven body could cause.

        What follows a reading's size alone does not count. Ranges of an amplifier give that, and so does a
        tall tank on a flat mesh, and a ratio cancels both well.
        """
        live, readings, frame = self._live, self.baseline.readings, self.frames[0]
        with np.errstate(all="ignore"):
            gains = np.log(np.abs(frame / readings))
        used = live & far_from_zero(self.baseline.patterns, readings) & np.isfinite(gains)
        powers = np.vander(
            np.log(self._scales, where=live, out=np.zeros(len(live))) - np.log(self._scales.min()), 4
        )
        trend = np.exp((powers @ np.linalg.lstsq(powers[used], gains[used])[0]).clip(-20, 20))
        return self._relative_std(replace(self, frames=self.frames / trend)._fit.fitted[:, 0])

    def unexplained(self) -> tuple[float, float]:
        """Return the part that no body can cause and the whole change, both relative to the readings."""
        whole = np.sqrt(np.mean((self._changes / self._scales[:, None])[self._live] ** 2))
        return self._relative_std(np.sqrt(self._fit.squared_residuals)), float(whole)

    def wild_frames(self) -> np.ndarray:
        """Return a mask of the frames of which no body explains far more than of the median frame.

        The model's error grows with a change, so that part must also be a good share of the frame's change.
        """
        changes = np.nan_to_num(self.frames - self.baseline.readings).T * self._live[:, None]
        unexplained, whole = (
            np.linalg.norm(part / self._scales[:, None], axis=0)
            for part in (changes - replace(self._fit, changes=changes).fitted, changes)
        )
        return unexplained > OUTLIER_THRESHOLD * np.hypot(np.median(unexplained), _SOUND_READING * whole)

    @cached_property
    def _fit(self) -> Regression:
        """Regress the changes on all that a body can cause."""
        return Regression.of(self._changes, self._body_columns, self._scales)

    def errors(self, stated: ErrorModel, distortion: float | None) -> ErrorModel:
        """Raise the ``stated`` errors to what the readings show, and add those of the model.

        A reference cancels the error of a model with this ``distortion``, but not its error in the change.
        """
        patterns, readings, live = self.baseline.patterns, self.baseline.readings, self._live
        scales, drifts = np.where(live, self._scales, 0.0), self._drift_columns
        model_error, shared = _MESH_ERROR * scales, list(stated.shared)
        if distortion is not None:
            sizes = np.sqrt(np.mean(self._changes**2, axis=1))
            least = _MIN_ERROR_BY_RATIO if self.baseline.by_ratio else _MIN_ERROR_CALIBRATED
            fraction = np.clip(_MODEL_ERROR_FACTOR * distortion**2, least, _MAX_MODEL_ERROR)
            model_error = fraction * np.hypot(sizes, self._relative_std(sizes) * scales) / 2**0.5
        shapes = {
            "relative": readings**2,
            "typical": patterns.injection_medians(readings, live) ** 2,
            "absolute": np.full(len(live), np.abs(readings[live]).mean() ** 2),
        }
        noise_std, weights, evidence = estimate_noise(
            self._changes, self._body_columns | drifts, shapes, live, patterns.pairs.T, model_error
        )
        # With few electrodes their shifts can mimic an inclusion, so they are held to what is likely.
        max_shift = max(self.network.spacing / 2, _MAX_SHIFT * self.network.domain.arrays.diameter)
        prior_std = evidence.prior_std | {
            "electrode_shift": evidence.prior_std["electrode_shift"].clip(max=max_shift)
        }
        shared += [SharedError(name, columns, prior_std[name]) for name, columns in drifts.items()]
        return replace(
            stated,
            std=np.hypot(np.maximum(noise_std, stated.std * stated.known), model_error),
            known=True,
            estimated=True,
            model_std=0.0,
            distortion=_MAX_DISTORTION if patterns.too_few else min(distortion or 0.0, _MAX_DISTORTION),
            robust_weights=weights,
            shared=tuple(shared),
        )

    @cached_property
    def _drift_columns(self) -> dict[str, np.ndarray]:
        """Return the derivatives of the readings by each kind of drift in the instrument."""
        baseline, patterns = self.baseline, self.baseline.patterns
        (injections, channels), gains = patterns.pairs.T, np.reshape(baseline.gains, (-1, 1))
        resistances = self.network.uniform.resistances / baseline.conductivity
        potentials = patterns.above_sinks(patterns.currents.T @ resistances)
        senses, drives = patterns.measurements.T[channels], patterns.currents.T[injections]
        return {
            "current_error": baseline.readings[:, None] * np.equal.outer(injections, np.unique(injections)),
            "source_error": gains * drives * (patterns.measurements.T @ resistances)[channels],
            "gain_error": gains * senses * potentials[injections],
            "electrode_offset": senses,
            "electrode_shift": gains * baseline.position_jacobian,
        }

    @cached_property
    def _body_columns(self) -> dict[str, np.ndarray]:
        """Return the columns of ``_conductivity_columns``, and those of displaced electrodes."""
        return self._conductivity_columns | {"electrode_shift": self._drift_columns["electrode_shift"]}

    @cached_property
    def _live(self) -> np.ndarray:
        return self.baseline.live & np.isfinite(self.frames).any(axis=0)

    @cached_property
    def _scales(self) -> np.ndarray:
        return error_scales(self.baseline.patterns, self.baseline.readings, self._live)

    def _relative_std(self, values: np.ndarray) -> float:
        """Return the robust standard deviation of ``values``, relative to the readings."""
        return robust_std((values / self._scales)[self._live])

    @cached_property
    def _changes(self) -> np.ndarray:
        """Return a column of changes for each frame, less their projection on the free columns."""
        frames = self.frames[:: -(-len(self.frames) // _MAX_FRAMES)]
        changes = np.where(np.isfinite(frames) & self._live, frames - self.baseline.readings, 0.0).T
        free, weights = self._conductivity_columns["free"], 1 / self._scales[:, None]
        return (changes - free @ np.linalg.lstsq(free * weights, changes * weights)[0]) * self._live[:, None]

    @cached_property
    def _conductivity_columns(self) -> dict[str, np.ndarray]:
        """Return the linearised effects of the conductivity and the contacts, in two groups.

        The ``free`` columns are the overall level, any unknown contacts and the ground offsets. The ``image``
        columns are the principal components of the responses to a small inclusion in each sampled cell.
        """
        baseline, patterns = self.baseline, replace(self.baseline.patterns, leak=0.0)
        responses = np.column_stack(
            [baseline.corrected(patterns.read(g.T @ g)) for g in self.network.sample_gradients]
        )
        weighted = responses / self._scales[:, None]
        sizes = np.linalg.norm(weighted, axis=0) + 1e-300
        eigenvalues, modes = np.linalg.eigh((weighted / sizes).T @ (weighted / sizes))
        seen = np.flatnonzero(patterns.read_while_driven(self._live) & (not self.contacts_known))
        contacts = [
            baseline.corrected(patterns.read(np.diag(np.eye(len(patterns.currents))[k]))) for k in seen
        ]
        return {
            "free": np.column_stack([baseline.readings, *contacts, patterns.offsets]),
            "image": responses / sizes @ modes[:, eigenvalues > 1e-9 * eigenvalues.max()],
        }
