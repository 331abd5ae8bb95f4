"""Optical readings made ready for a fit: as logarithms, without faulty optodes, and freed of their gains."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...engine.problem.error_model import ErrorModel, SharedError
from ...engine.problem.findings import Cause, ChannelFault
from ...engine.problem.model import NO_NUISANCE, uniform_patterns
from ...engine.problem.weighted_model import WeightedModel
from ...errors import InputError
from ...light import phase
from ...light.calibration.comparison import faulty_channels
from ...light.histograms import Histograms
from ...light.tissue import Tissue
from ...solvers.linear_gaussian import LinearGaussian
from ...solvers.operators import WHOLE
from ...solvers.outer.few_parameters import best_homogeneous
from ...solvers.robust import robust_std, robust_weights
from .errors import LEAST_STD
from .forward_model import OpticalModel
from .gains import gain_errors

_MESH_SHARE_STD = 0.5  # of the share of the mesh's estimated error, about the 1 of measured readings
_AMPLITUDE_SIGNAL, _OTHER_SIGNAL = 0.1, 0.0125  # of an inclusion, which changes the phase far less


def calibrate(model: OpticalModel, data: Any, reference: Any, *, optics: Tissue | None = None) -> np.ndarray:
    """Return ``data`` less ``reference``, plus what the model predicts for the reference body.

    That takes out the gain and phase offset of every pair, and most of the error of the mesh.

    Args:
        model: The ``DiffuseOptics`` of the experiment, which both measurements share.
        data: The readings, as ``reconstruct`` takes them.
        reference: Those of a body of the same shape, without the inclusions.
        optics: The reference body's. By default they are fitted: one factor to each of the model's unknown
            coefficients, beside a gain and a phase offset for each optode.
    """
    if not isinstance(model, OpticalModel):
        raise InputError("calibrate takes a DiffuseOptics model. For EIT, give Impedance the reference.")
    return referenced(model, data, reference, optics or bulk_optics(model, reference)[0])


def referenced(model: OpticalModel, data: Any, reference: Any, optics: Tissue | np.ndarray) -> np.ndarray:
    """Do what ``calibrate`` does, with the reference's ``optics`` as stated or as the model's parameters."""
    if isinstance(optics, Tissue):
        expected = model.on(model.domain, optics).predict({"mua": optics.mua, "musp": optics.musp})
    else:
        expected = model.forward(optics)
    calibrated = _unwrapped(model, _frames(model, data)) - _baseline(model, reference) + expected
    return calibrated if len(calibrated) > 1 else calibrated[0]


def bulk_optics(model: OpticalModel, scan: Any) -> tuple[np.ndarray, float]:
    """Fit a factor to each unknown coefficient, beside each optode's gain and phase offset.

    Returns the parameters, and the standard deviation of the factors' logarithms together. Later rounds weigh
    each kind of reading by what the last left of it, since a pair's own gain may spoil the amplitudes alone.

    Histograms measure the optics well enough for the sources' depth and the mesh's error to matter, so each
    round renews both. They start from half the stated optics: a mesh fails in a body that is denser than it
    resolves, and from such a guess no fit finds its way back.
    """
    timed, counted, patterns = isinstance(scan, Histograms), counts_std(model, scan), uniform_patterns(model)
    body, prior_std = first_guess(model) / (1 + timed), [q.background_std for q in model.quantities]
    noise: dict[str, Any] = {}
    for later in range(2 + timed):
        model = model.guessing(body) if timed else model
        mesh_error = model.mesh_errors(body)[:, :1] if timed and later else np.zeros((model.count, 1))
        readings = _baseline(model, scan) - mesh_error[:, 0]
        live, readings = np.isfinite(readings) & model.usable, np.nan_to_num(readings)
        errors = background_errors(model, readings, live, "optode", counted)
        # Each optode's offsets are as free as the whole instrument's.
        common = {error.name: error.prior_std for error in errors.shared}
        shared = [replace(e, prior_std=common[e.name.removeprefix("optode_")]) for e in errors.shared]
        errors = replace(errors, shared=(*shared, SharedError("mesh", mesh_error, _MESH_SHARE_STD)), **noise)
        weighted = WeightedModel(model, errors, body)
        x = best_homogeneous(weighted, errors.whiten(readings), patterns, NO_NUISANCE, prior_std=prior_std)[0]
        misfit = readings - model.forward(body := weighted.parameters(x))
        residuals = misfit - errors.fit_shared(misfit)[1]
        rows = np.split(np.where(live, residuals, np.nan), len(model.kinds))
        left = np.repeat([robust_std(row[np.isfinite(row)]) for row in rows], len(model.distances))
        # Else the kind that is read most exactly would choose the optics at which the mesh errs least.
        least = np.hypot(counted, timed * model.distortion)
        std = np.hypot(left * (live.sum() / errors.count) ** 0.5, least).clip(LEAST_STD)
        noise = {"std": std, "robust_weights": robust_weights(residuals / std)}
    columns = np.column_stack(list(map(weighted.linearise(x, NO_NUISANCE).jacobian.matvec, patterns)))
    return body, float(np.trace(LinearGaussian(columns, WHOLE, np.array(prior_std)).covariance)) ** 0.5


def log_readings(model: OpticalModel, data: Any) -> Any:
    """Convert histograms or complex readings to the model's ``kinds``. Others stay as they are."""
    pairs = len(model.distances)
    if isinstance(data, Histograms):
        if len(data.totals) != pairs or model.frequencies[0]:
            raise InputError(
                f"For histograms the model needs their {len(data.totals)} pairs, and their frequencies."
            )
        return data.readings(model.frequencies)[0]
    if not np.iscomplexobj(data):
        return data
    values = np.asarray(data)
    if values.size % (pairs * len(model.frequencies)):
        raise InputError(f"There are {pairs} pairs, but the complex readings have shape {values.shape}.")
    logarithms = np.log(np.where(values == 0, np.nan, values)).reshape(-1, len(model.frequencies), pairs)
    return model.by_kind(logarithms.swapaxes(0, 1))


def counts_std(model: OpticalModel, *scans: Any) -> np.ndarray:
    """Return the Poisson noise in the difference of some scans. Those that are not histograms add none."""
    stds = [scan.readings(model.frequencies)[1] for scan in scans if isinstance(scan, Histograms)]
    return np.linalg.norm([np.zeros(model.count), *stds], axis=0)


def screened(model: OpticalModel, readings: np.ndarray) -> tuple[np.ndarray, list[ChannelFault]]:
    """Unwrap each frame's phases, and put NaN for what dead and saturated optodes read.

    An optode that is only weak is kept, since its gain is fitted.
    """
    frames, pairs, faults = _unwrapped(model, readings), len(model.distances), {}
    channels, modelled = (
        model.instrument.channels(model.instrument.pairs),
        np.exp(model.forward(model.stated)[:pairs]),
    )
    for frame in filter(lambda frame: np.isfinite(frame[:pairs]).any(), frames):
        for fault, spoilt in faulty_channels(np.exp(frame[:pairs].clip(-700, 700)), modelled, channels):
            if fault.cause in (Cause.DEAD, Cause.SATURATED):
                frame.reshape(-1, pairs)[:, spoilt], faults[fault.kind, fault.index] = np.nan, fault
    read = np.isfinite(frames).reshape(-1, pairs).any(axis=0)
    for kind in channels:
        for k in np.setdiff1d(kind.index, kind.index[read]).tolist():
            faults.setdefault((kind.kind, k), ChannelFault(kind.kind, k, kind.names[k], Cause.MISSING))
    return frames.reshape(readings.shape), list(faults.values())


def first_guess(model: OpticalModel) -> np.ndarray:
    """Return the stated optics as parameters, if their logarithms exist."""
    if model.domain.vectors.total(np.count_nonzero(model.stated <= 0)):
        raise InputError("mua is found through its logarithm, so its first guess must be above 0.")
    return model.stated


def background_errors(
    model: OpticalModel, measured: np.ndarray, live: np.ndarray, gain: str, counted: np.ndarray
) -> ErrorModel:
    """Return the errors for the fit of a uniform body, to which the inclusions' signals are noise.

    With shot noise, a reading's scale is ``amplitude^(-1/2)``, relative to the geometric mean. ``counted`` is
    the ``counts_std``.
    """
    pairs, kinds = len(model.distances), len(model.kinds)
    amplitudes, known = measured[:pairs], live[:pairs] & model.shot_noise
    scale = np.exp(np.where(known, amplitudes[live[:pairs]].mean() - amplitudes, 0) / 2)
    signals = [_AMPLITUDE_SIGNAL if name == "log amplitude" else _OTHER_SIGNAL for name, _ in model.kinds]
    return ErrorModel(
        space=model.data_space,
        live=live,
        scale=np.tile(scale, kinds),
        std=np.hypot(np.repeat(signals, pairs), counted),
        shared=gain_errors(model, gain, timed=bool(counted.any())),
    )


def _frames(model: OpticalModel, data: Any) -> np.ndarray:
    readings = np.asarray(log_readings(model, data))
    if readings.size % model.count or not readings.size:
        raise InputError(f"The model predicts {model.count} readings, not the shape {readings.shape}.")
    return readings.reshape(-1, model.count)


def _baseline(model: OpticalModel, reference: Any) -> np.ndarray:
    if len(frames := _frames(model, reference)) > 1:
        raise InputError(f"The reference has {len(frames)} frames, but must have one. Average them.")
    return screened(model, frames[0])[0]


def _unwrapped(model: OpticalModel, readings: np.ndarray) -> np.ndarray:
    """Return a row for each frame, with its phases checked and moved by whole turns to their trend."""
    frames = np.array(readings, dtype=float).reshape(-1, model.count)
    for k, (name, frequency) in enumerate(model.kinds):
        for phases in frames.reshape(len(frames), len(model.kinds), -1)[:, k] if name == "phase" else ():
            phase.check_convention(phases, model.distances, frequency)
            phases[:] = phase.unwrapped(phases, model.distances, frequency)
    return frames
