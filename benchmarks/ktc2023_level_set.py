"""Segments the Kuopio tank by a level set: plastic where a smooth function is below -1, metal above 1.

The challenge says that there are only water, insulators and conductors. Knowing the contrast fixes an
inclusion's size even where the removed electrodes leave little sensitivity. The function has a Gaussian
prior, and is fitted by Gauss-Newton with ``fi.mlsqr`` on a calibrated ``fi.Impedance``. Nothing is trained.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from ktc2023_rules import TANK, allowed, pixel_centres
from scipy import ndimage
from scipy.interpolate import LinearNDInterpolator
from scipy.linalg import eigh
from scipy.sparse.linalg import LinearOperator
from scipy.special import expit

import fdotinv as fi

CORRELATION, DEVIATION, WALL = (
    25.0,
    0.7,
    12.0,
)  # of the level function: mm, its size, and mm in which it fades
DRIFT = 0.3  # of the water's log conductivity
CONTRAST = 0.97  # conductivities from 1/65 to 65 times the water's
WIDTHS = (0.5,) * 5 + (0.35,) * 3 + (0.25,) * 3 + (0.18,) * 3 + (0.13,) * 3  # of the edges, step by step
EXPECTED_MISFIT = 80.0  # a larger one means larger errors than stated, and the prior gains weight
FAULTY_ELECTRODE = 30  # counted from 0. Its amplifier breaks superposition in ref.mat.
THRESHOLD, LEAST_PEAK, LEAST_PIXELS = 0.45, 0.6, 450  # a disc 2 cm across


@dataclass(frozen=True)
class State:
    """``kinds`` runs from -1 in plastic to 1 in metal, and ``slope`` is the conductivity's by the level."""

    coefficients: np.ndarray
    kinds: np.ndarray
    conductivity: np.ndarray
    slope: np.ndarray
    residual: np.ndarray


class Segmenter:
    """For one reference. Currents are amperes."""

    def __init__(
        self, currents: np.ndarray, channels: np.ndarray, reference: np.ndarray, *, quick: bool = False
    ) -> None:
        self._currents, self._channels, self._reference = currents, channels, reference
        self._widths = WIDTHS[::3] if quick else WIDTHS
        mesh = fi.make_mesh(*TANK.triangles(*((9.0, 2) if quick else (5.0, 4))))
        self._model = fi.Impedance(
            mesh, electrodes=TANK.electrodes(), currents=currents, measurements=channels, reference=reference
        )
        self._points = mesh.coordinates.dat.data_ro.copy()  # in the order of the model's parameters
        self._water = self._model.reference_conductivity
        self._basis = _prior_basis(self._points, 150 if quick else 350)
        jacobian = self._model.linearise(np.full(len(self._points), self._water)).jacobian
        self._responses, self._disturbances = (
            np.column_stack([jacobian.matvec(self._water * field) for field in fields])
            for fields in ([*self._basis.T, np.ones(len(self._points))], _disturbances(self._points))
        )

    def __call__(self, voltages: np.ndarray, level: int) -> np.ndarray:
        """The image of classes. Readings that ``level`` removes are never looked at."""
        driven = np.abs(self._currents.T) @ np.abs(self._channels) > 0
        used = (allowed(self._currents, self._channels, level) & ~driven).ravel()
        used &= np.isfinite(voltages) & np.isfinite(self._reference)
        data, reference = voltages[used], self._reference[used]
        large = np.abs(reference) > np.median(np.abs(reference))
        drift = np.median(data[large] / reference[large])
        evaluate = partial(self._evaluate, data, used, whitening := self._whitening(data, drift, used))

        coefficients, damping = np.append(np.zeros(self._basis.shape[1]), -np.log(drift) / DRIFT), 0.0
        for width in self._widths:
            state = evaluate(coefficients, width)
            weight = max(1.0, state.residual @ state.residual / EXPECTED_MISFIT)
            for _ in range(6):
                move = self._move(state, whitening, used, weight, damping)
                trial = evaluate(coefficients + move, width)
                if _cost(trial, weight) < _cost(state, weight):
                    state, coefficients, damping = trial, trial.coefficients, damping / 3
                    break
                damping = 4 * damping + 1
        return _classes(LinearNDInterpolator(self._points, state.kinds, fill_value=0)(pixel_centres()))

    def _evaluate(
        self,
        data: np.ndarray,
        used: np.ndarray,
        whitening: np.ndarray,
        coefficients: np.ndarray,
        width: float,
    ) -> State:
        level = self._basis @ coefficients[:-1]
        metal, plastic = expit((level - 1) / width), expit((-level - 1) / width)
        polarisation = CONTRAST * (metal - plastic)
        conductivity = (
            self._water * np.exp(DRIFT * coefficients[-1]) * (1 + polarisation) / (1 - polarisation)
        )
        rise = CONTRAST * (metal * (1 - metal) + plastic * (1 - plastic)) / width
        slope = 2 * conductivity * rise / (1 - polarisation**2)
        residual = whitening @ (data - self._model.forward(conductivity)[used])
        return State(coefficients, metal - plastic, conductivity, slope, residual)

    def _move(
        self, state: State, whitening: np.ndarray, used: np.ndarray, weight: float, damping: float
    ) -> np.ndarray:
        """Levenberg and Marquardt's step."""
        jacobian = self._model.linearise(state.conductivity).jacobian

        def forward(move: np.ndarray) -> np.ndarray:
            change = state.slope * (self._basis @ move[:-1]) + DRIFT * move[-1] * state.conductivity
            return whitening @ jacobian.matvec(change)[used]

        def transpose(residual: np.ndarray) -> np.ndarray:
            readings = np.zeros(len(used))
            readings[used] = residual @ whitening
            gradient = jacobian.rmatvec(readings)
            return np.append((state.slope * gradient) @ self._basis, DRIFT * state.conductivity @ gradient)

        shape, pull = (len(whitening), len(state.coefficients)), state.coefficients / (1 + damping)
        operator: Any = LinearOperator(shape, forward, transpose, dtype=float)
        solved = fi.mlsqr(
            operator,
            state.residual + forward(pull),
            damping=weight * (1 + damping),
            stop=fi.NormalResidual(1e-5),
            max_iterations=80,
        )
        return solved.solution - pull

    def _whitening(self, data: np.ndarray, drift: float, used: np.ndarray) -> np.ndarray:
        """From readings to those combinations that an image can change, each with errors of unit size."""
        injection, channel = np.divmod(np.flatnonzero(used), self._channels.shape[1])
        change = data - drift * self._reference[used]
        deviations = np.hypot(4e-4, 0.03 * change.std()) * np.where(
            self._channels[FAULTY_ELECTRODE, channel], 4, 1
        )
        by_injection, by_channel, by_source = (
            np.equal.outer(labels, np.unique(labels))
            for labels in (injection, channel, self._currents.argmax(axis=0)[injection])
        )
        # Errors that many readings share. Taken as independent, they would seem to average out.
        shared = [
            3e-4 * data[:, None] * by_injection,  # the current varies
            0.01 * change[:, None] * by_source,  # the calibration leaves errors in the gains
            0.02 * change[:, None] * by_channel,
            3e-4 * self._channels.T[channel],  # each electrode's offset, in volts
            self._disturbances[used],
        ]
        modes, sizes, _ = np.linalg.svd(np.hstack(shared) / deviations[:, None], full_matrices=False)

        def decorrelated(columns: np.ndarray) -> np.ndarray:
            return columns + (modes * (1 / np.hypot(1, sizes) - 1)) @ (modes.T @ columns)

        visible = np.linalg.svd(
            decorrelated(self._responses[used] / deviations[:, None]), full_matrices=False
        )[0]
        return np.ascontiguousarray(decorrelated(visible[:, :200]).T / deviations)


def _cost(state: State, weight: float) -> float:
    return float(state.residual @ state.residual / weight + state.coefficients @ state.coefficients)


def _prior_basis(points: np.ndarray, count: int) -> np.ndarray:
    """The leading modes of a Matern field of smoothness 5/2, for coefficients of unit variance."""
    depths = TANK.radius - np.linalg.norm(points, axis=1)
    anchors = np.flatnonzero(depths > 4)
    distances = 5**0.5 * np.linalg.norm(points[:, None] - points[anchors], axis=2) / CORRELATION
    covariance = (1 + distances + distances**2 / 3) * np.exp(-distances)
    variances, modes = eigh(covariance[anchors], subset_by_index=(len(anchors) - count, len(anchors) - 1))
    return (
        DEVIATION * np.clip(depths / WALL - 0.3, 0, 1)[:, None] * (covariance @ (modes / np.sqrt(variances)))
    )


def _disturbances(points: np.ndarray) -> list[np.ndarray]:
    """Relative changes of conductivity that are no inclusion: at the wall, and smooth ones in the water."""
    x, y = points.T / TANK.radius
    radii, sectors = np.hypot(x, y), np.round(np.arctan2(y, x) / np.pi * TANK.count) % (2 * TANK.count)
    at_wall = [0.01 * (sectors == k) * (radii > 0.955) for k in range(2 * TANK.count)]
    return [
        *at_wall,
        0.03 * (radii > 0.999),
        *(0.005 * f for f in (x, y, 2 * x * y, x * x - y * y, radii**2)),
    ]


def _classes(kinds: np.ndarray) -> np.ndarray:
    """Faint or tiny parts are dropped, since one pixel of an absent class costs much of the score."""
    classes = np.zeros(kinds.shape, dtype=np.uint8)
    for label, strength in ((1, -kinds), (2, kinds)):
        parts, count = ndimage.label(strength > THRESHOLD)
        for part in (parts == k + 1 for k in range(count)):
            if strength[part].max() > LEAST_PEAK and part.sum() >= LEAST_PIXELS:
                classes[part] = label
    return classes
