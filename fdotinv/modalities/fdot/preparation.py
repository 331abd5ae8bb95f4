"""From a fluorescence scan to its inverse problem: calibrate, form Born ratios, and set the errors."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...engine.problem.error_model import ErrorModel, stated_errors, with_mesh_error
from ...engine.problem.findings import Findings
from ...engine.problem.options import Options
from ...engine.problem.preparation import Scan
from ...engine.problem.problem import Problem
from ...engine.problem.readings import ReadingTable, as_frames
from ...light.calibration.calibration import calibrate
from ...light.calibration.screening import Screening
from ...noise import Noise
from .born_ratio import BornRatio
from .errors import EmissionAbsorption, RatioErrors
from .lifetimes import measure_lifetimes
from .measurement import Measurement
from .timing import split_timing

_FIRST_FLOOR = 0.5  # of the typical error, until a first image shows the noise: no faint reading is exact
_MOST_REGIONS = 20  # whose paths are looked for in the residuals, at a product each


def prepare(
    stated: BornRatio,
    data: Any,
    noise: Noise | None,
    options: Options,
    *,
    vouched: bool,
    emission_stated: bool,
    light: str,
) -> Scan:
    """Prepare ``data``, which are the Born ratios of the readings or a dictionary of samples.

    Args:
        vouched: Whether the stated optics and positions are exact.
        emission_stated: Whether the emission's optics were given, or are just taken to be the excitation's.
        light: The name of the transport equation.
    """
    samples = stated.excitation.instrument.samples
    data, timing = split_timing(stated.emission, data)
    histograms = timing.histograms if timing else ()
    measurement = Measurement.of(data, samples) if isinstance(data, Mapping) else None
    calibration = calibrate(
        stated.excitation,
        measurement.mean_excitation if measurement else None,
        vouched=vouched,
        light=light,
        arrivals=timing.arrivals if timing else None,
    )
    screening, factors, emission = calibration.screening, calibration.factors, stated.emission
    if factors:  # the emission's optics keep their ratio to the excitation's
        emission = emission.changed(
            calibration.excitation,
            emission.medium.scaled(*factors),
            distributed=True,
            correction=calibration.ratio_correction,
        )
    elif stated.domain.vectors.distributed and emission.products == "solves":
        emission = emission.changed(distributed=True)
    model = BornRatio(emission)
    instrument, offset, given = model.excitation.instrument, np.zeros(model.count), frozenset[str]()

    if measurement:
        if measurement.excitation is not None:
            sound = np.where(screening.sound, measurement.excitation - screening.dark, np.nan)
            measurement = replace(measurement, excitation=sound)
        binned = partial(
            instrument.binned_ratios, excitation=instrument.read_samples(model.excitation.exitance)
        )
        data, noise = binned(measurement.ratios(), measurement.noise_of_ratios(noise, samples))
        offset = binned(np.nan_to_num(measurement.offset + np.zeros(measurement.emission.shape[-1])), None)[0]
        given = measurement.stated

    excitation, pixels, log_variances, columns = _excitation_by_reading(model, screening)
    sought = {
        "leak": not given & {"leak", "before"},
        "dark": screening.light is not None and not given & {"dark", "before"} and not histograms,
        "emission_mua": not vouched and (factors is not None or not emission_stated),
    }
    if timing or not sought["emission_mua"]:  # whose search goes on solving
        emission.release()
    offset = model.scatter_data(offset)
    ratio_errors = RatioErrors(
        excitation=model.scatter_data(excitation),
        pixels=model.scatter_data(pixels),
        log_variances=model.scatter_data(log_variances),
        offset=offset,
        dark_in_excitation=not screening.dark,
        image_std={} if vouched and noise and noise.complete else calibration.image_std,
        absorption=EmissionAbsorption(emission.medium),
        timed=bool(histograms),
    )

    def errors(measured: np.ndarray, live: np.ndarray, noise: Noise | None) -> ErrorModel:
        first = stated_errors(model, np.abs(measured + offset), live, noise, floor=_FIRST_FLOOR)
        return with_mesh_error(first, model, noise)

    def complete(problem: Problem) -> Problem:
        problem = replace(
            problem, characterise=partial(measure_lifetimes, timing, offset) if timing else None
        )
        return ratio_errors.attached(problem, {name for name in sought if sought[name]})

    return Scan(
        model=model,
        readings=as_frames(data, model.count, "Fluorescence"),
        table=_table(model),
        noise=noise,
        options=options,
        errors=errors,
        complete=complete,
        findings=calibration.findings
        + Findings(columns=columns, warnings=[w for h in histograms[1:] for w in h.warnings]),
    )


def _excitation_by_reading(
    model: BornRatio, screening: Screening
) -> tuple[np.ndarray, np.ndarray, np.ndarray, dict[str, np.ndarray]]:
    """Return each reading's excitation, its number of pixels and the variance of its logarithm.

    Where no excitation was measured, the model's stands in. The last part is the result's columns of both.
    """
    modelled, sums = model.excitation.readings, model.excitation.instrument.sums
    if screening.light is None:
        return modelled, np.ones(model.count), np.zeros(model.count), {}
    measured, pixels = sums(screening.light), sums(np.ones(len(screening.light)))
    lit = (modelled > 0) & (measured > 0)
    predicted = modelled * (np.median(measured[lit] / modelled[lit]) if lit.any() else 1.0)
    columns = {"excitation_measured": measured, "excitation_predicted": predicted}
    return (
        np.where(lit, measured, predicted),
        pixels,
        sums(np.asarray(screening.log_variances)) / pixels**2,
        columns,
    )


def _table(model: BornRatio) -> ReadingTable:
    """Describe the readings.

    Wrong optics show as residuals that follow the distance, or a path through an organ.
    """
    instrument, domain = model.excitation.instrument, model.domain
    distance = "the distance between source and detector, so check the optics at both wavelengths"
    covariates = {distance: instrument.distances()}
    for label in domain.region_labels if 1 < len(domain.region_labels) <= _MOST_REGIONS else ():
        path = f"the light's path through {domain.arrays.region_names.get(label, f'region {label}')}"
        share = model.forward(domain.mask([label], "regions") * 1.0) / model.uniform_response.clip(1e-300)
        covariates[f"{path}, so check its optics and its outline"] = model.gather_data(share)
    return ReadingTable(
        labels=instrument.labels(),
        channels=instrument.channels(instrument.readout.pairs),
        covariates=covariates,
        markers=instrument.markers
        | ({"cameras": instrument.pixels.cameras} if hasattr(instrument, "pixels") else {}),
    )
