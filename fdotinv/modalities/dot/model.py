"""Diffuse optical tomography as a user sets it up, and the way from its readings to an inverse problem."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...engine.measure.measures import Measures
from ...engine.problem.error_model import ErrorModel
from ...engine.problem.findings import Findings
from ...engine.problem.options import Options
from ...engine.problem.preparation import ImagingModel, Scan, with_background
from ...engine.problem.problem import Iterate, Problem
from ...engine.problem.readings import ReadingTable, as_frames
from ...errors import InputError
from ...light.calibration.priors import LOG_MUSP_STD
from ...light.histograms import Histograms
from ...light.phase import wrapped
from ...light.transport.transfer import Transfer
from ...noise import Noise
from .calibration import (
    background_errors,
    bulk_optics,
    counts_std,
    first_guess,
    log_readings,
    referenced,
    screened,
)
from .error_estimate import estimate_errors
from .forward_model import OpticalModel

_TOLERATED = 0.1  # of the fitted optics: the mesh's error that brings no warning


class DiffuseOptics(OpticalModel, ImagingModel):
    """The map from ``mua`` and ``musp`` (1/mm) to the log amplitudes, followed by the phases.

    Amplitudes have natural logarithms. Phases are in radians, positive for a delay, and may be wrapped;
    continuous light has none. Complex readings stand for ``amplitude * exp(1j * phase)``. A relative noise is
    the standard deviation of both the log amplitude and the phase.

    Args:
        mesh: From ``read_mesh`` or ``make_mesh``, or any Firedrake mesh of triangles or tetrahedra.
        sources: Where light enters.
        detectors: Where it is read.
        optics: A first guess. A reconstruction starts by fitting one factor to each unknown coefficient.
        frequency: Of the modulation, in MHz; 0 for continuous light. With a rising list, each has its
            readings in turn; if it starts with 0, the later log amplitudes are relative to the first. For
            ``Histograms``, give their ``frequencies``.
        refractive_index: Of the body, which lies in air.
        pairs: For each reading, the indices of its source and detector, from 0. By default all the
            detectors of the first source, then those of the second, and so on.
        unknowns: ``["mua"]``, ``["musp"]`` or both. By default both, and ``mua`` for continuous light.
        gain: The instrument's gain and phase offset: ``"common"`` fits one of each, ``"optode"`` fits one
            for each source and detector, and ``"known"`` takes the readings as they are. ``"auto"`` is
            ``"optode"`` for up to 500 optodes, but lists their own gains only where they differ.
        shot_noise: The noise of a reading's logarithm grows as ``amplitude ** -0.5``. A relative noise is
            then that at the geometric mean of the amplitudes.
        mesh_correction: Estimate the error of the mesh with quadratic elements, and fit its share.
        light: The transport equation: ``"diffusion"``, or ``"sp3"`` for small bodies and strong absorbers.
        g: The mean cosine of scattering, for SP3.
    """

    @property
    def defaults(self) -> Mapping[str, Any]:  # type: ignore[override]
        """Choose the prior's exponent ``p``. The errors come from the readings, so need no safety factor.

        In 3D a spike is cheap already, and a prior that is not convex would let the mesh's error grow one.
        Few readings cannot tell a size, and beyond a log contrast of ``3 p / (3 - p)`` a spike is the
        cheapest. So ``p`` rises gradually as the readings become few.
        """
        exponent = 0.8 if self.domain.arrays.dimension == 2 else 1.0 + 0.4 * self.scarcity
        return {"eta": 1.0, "prior": {"exponent": exponent}}

    def labels(self) -> dict[str, np.ndarray]:
        """Return the columns that name each reading."""
        names = {key: np.tile(column, len(self.kinds)) for key, column in self.instrument.labels().items()}
        kinds = [name + f" at {f:g} MHz" * (f > 0 and len(self.frequencies) > 1) for name, f in self.kinds]
        return {**names, "kind": np.repeat(kinds, len(self.distances))}

    def prepare(self, data: Any, noise: Noise | None, options: Options) -> Scan:
        """Screen the readings. Each frame then has its background fitted and its errors estimated."""
        given: Any = data if isinstance(data, Mapping) else {"readings": data}
        if not {"readings"} <= given.keys() <= {"readings", "reference", "optics"}:
            raise InputError(
                "As a dictionary, the data are 'readings', with any 'reference' and its 'optics'."
            )
        scan, reference, optics = (given.get(key) for key in ("readings", "reference", "optics"))
        timed = isinstance(scan, Histograms)
        fits = optics is None if reference is not None else timed
        body, optics_std = (
            bulk_optics(self, scan if reference is None else reference) if fits else (self.stated, 0.0)
        )
        # Few readings hold the background near the first guess, so that had better be the reference's.
        model = self.guessing(body if fits else self.parameters(vars(optics))) if fits or timed else self
        data = scan if reference is None else referenced(model, scan, reference, optics or body)
        # The mesh's error goes into fitted optics. The fit to histograms corrects about half of it.
        mesh_std = model.distortion / (1 + timed) if fits and self.frequency else 0.0
        # At a given attenuation an absorber's amount goes as 1 / musp, which continuous light leaves a guess.
        optics_std = math.hypot(optics_std, mesh_std, LOG_MUSP_STD * (not self.frequency and optics is None))
        readings, faults = screened(model, as_frames(log_readings(self, data), self.count, "DiffuseOptics"))
        counted = counts_std(self, scan, reference)
        coarse = [
            f"The mesh is coarse for the fitted optics, so they may be off by about {mesh_std:.0%}, as a "
            "rule with musp too low. That error goes as the square of the cells' size: use smaller ones."
        ] * (mesh_std > _TOLERATED)

        def errors(measured: np.ndarray, live: np.ndarray, noise: Noise | None) -> ErrorModel:
            image_std = {} if (noise and noise.complete) or not optics_std else {"optics": optics_std}
            uniform = background_errors(self, measured, live, self.gain, counted)
            return replace(uniform, image_std=image_std, distortion=model.distortion)

        def complete(problem: Problem) -> Problem:
            problem = replace(problem, characterise=partial(_curves, model, scan) if timed else None)
            return estimate_errors(with_background(problem, first_guess(model)), model, counted)

        kind = np.arange(self.count) // len(self.distances)
        distance = "the distance between source and detector. Check the optodes' places and the body's shape"
        table = ReadingTable(
            labels=self.labels(),
            channels=self.instrument.channels(np.tile(self.instrument.pairs, (len(self.kinds), 1))),
            # The offset keeps amplitudes and phases in deciles of their own.
            covariates={
                distance: np.tile(self.distances.round(1), len(self.kinds)) + 2 * self.distances.max() * kind
            },
            markers=self.instrument.markers,
            log_amplitudes=kind == 0,
        )
        return Scan(
            model=model,
            table=table,
            readings=readings,
            noise=noise,
            options=options,
            errors=errors,
            complete=complete,
            findings=Findings(channel_faults=faults, warnings=[*(scan.warnings if timed else []), *coarse]),
            why_unusable="the mesh is too coarse for these optics",
        )


def _curves(model: OpticalModel, histograms: Histograms, iterate: Iterate, _: Any) -> Measures:
    """Predict the histograms of a few pairs, with the drift of time zero that suits all the phases."""
    pairs, phases = histograms.examples(), slice(-len(model.distances), None)
    lags = wrapped(log_readings(model, histograms) - iterate.signal)[phases]
    transfer = Transfer(model.fields(iterate.parameters)[0], pairs)
    drift = float(np.nanmedian(lags)) / (2e-3 * np.pi * model.frequency)
    return Measures(
        curves=histograms.curves("Light", iterate.problem.table.labels, pairs, transfer.direct, drift)
    )
