"""Read a file of fluorescence readings for the normalised Born ratio, and check for the usual accidents."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError, quoted
from ...io.case import Case
from ...io.spelling import PREFIXES
from ...light.modulation import frequencies_of
from ...noise import Noise
from ..cases.common import DEVIATION_ALIASES, load_noise
from ..cases.optodes import Layout
from ..cases.readings import Readings, drop_dead, read_readings

_COLUMNS = (
    "ratio",
    "excitation",
    "emission",
    "std",
    "emission_std",
    "ratio_std",
    "xphase",
    "flphase",
    "dark",
)
_ALIASES = {
    **dict.fromkeys(("xamplitude", "exc", "intrinsic"), "excitation"),
    **dict.fromkeys(("flamplitude", "em", "fluorescence"), "emission"),
    **dict.fromkeys(("born", "born_ratio", "nborn"), "ratio"),
    "emission_sd": "emission_std",
    "ratio_sd": "ratio_std",
    **DEVIATION_ALIASES,
}


@dataclass(frozen=True)
class FluorescenceReadings:
    """Hold a file's usable readings, by frame. The normalised Born ratio is ``signal / excitation``.

    Attributes:
        signal: The emission, or the ratio if the file holds that.
        excitation: It is 1 where the file holds ratios, and ``None`` where it is calibrated to NIRFAST's
            model.
        std: The standard deviation of the signal, if the file states it.
    """

    readings: Readings
    signal: np.ndarray
    excitation: np.ndarray | float | None
    std: np.ndarray | None

    def noise(self, case: Case) -> Noise | None:
        """Return the noise that ``[data]`` and the file state between them, in the signal's units."""
        return load_noise(case["data"], None if self.std is None else np.nan_to_num(self.std))


def load_fluorescence(case: Case, layout: Layout, key: str = "file") -> FluorescenceReadings:
    """Read the file that ``[data]`` names under ``key``, or one for each of several frequencies.

    The lowest frequency gives the readings, and each has a row in the column ``phase``.
    """
    table, count = case["data"], len(stated_frequencies(case))
    if count == 1:
        return _load_file(case, layout, table.path(key))
    if not (isinstance(names := table.value(key), list) and len(set(map(str, names))) == len(names) == count):
        raise table.error(key, f"give a list of {count} files: one for each frequency.")
    scans = [_load_file(case, layout, table.locate(key, str(name))) for name in names]
    phases = np.full((count, len(layout.sources), len(layout.detectors)), np.nan)
    for by_pair, readings in zip(phases, (scan.readings for scan in scans), strict=True):
        if readings.times is not None:
            raise InputError(f"{readings.path}: modulated light must be one scan, and this is a series.")
        by_pair[*readings.pairs.T] = readings.columns["phase"][0]
    scans[0].readings.columns["phase"] = phases[:, *scans[0].readings.pairs.T]
    return scans[0]


def stated_frequencies(case: Case) -> tuple[float, ...]:
    """Return the frequencies of modulation in MHz. Continuous light has the one frequency 0."""
    table = case["optics"]
    listed = isinstance(table.peek("frequency"), list)
    stated = (
        table.numbers("frequency", positive=True) if listed else table.number("frequency", 0.0, minimum=0)
    )
    with table.blaming("frequency"):
        return frequencies_of(stated)


def _load_file(case: Case, layout: Layout, path: Path) -> FluorescenceReadings:
    """Read one file, and drop the readings that cannot be used."""
    if "emission_gain" in case["data"]:
        raise case["data"].error("emission_gain", "this is for histograms, which need a bin_width too.")
    readings = read_readings(path, layout, _COLUMNS, _ALIASES)
    columns = readings.columns
    _merge_phases(case, readings)
    calibrated = path.suffix.lower() == ".paa" and "excitation" not in columns
    if "emission" in columns and ("excitation" in columns or calibrated):
        signal = "emission"
        columns.pop("ratio", None)
    elif "ratio" in columns:
        signal = "ratio"
        columns.pop("emission", None)
    else:
        wanted = "flamplitude" if calibrated else "'excitation' with 'emission', or 'ratio'"
        raise InputError(
            f"{path}: fluorescence readings need {wanted}, but there are {quoted(', '.join(readings.found))}."
        )
    for name in (signal, "excitation"):
        if name in columns and not np.any(np.abs(columns[name]) > 0) and not np.isnan(columns[name]).all():
            raise InputError(
                f"{path}: all {name} readings are zero, so there is nothing to image. Check the file."
            )
    _into_unit_of_emission(readings)
    _merge_std_columns(case, readings, signal)
    faults: dict[str, Any] = {"missing or not a number": ~np.isfinite(list(columns.values())).all(axis=0)}
    has_both_lights = signal == "emission" and not calibrated
    if has_both_lights:
        # An excitation so faint that the ratio could overflow counts as none.
        light = columns["excitation"]
        columns["excitation"] = np.where(np.abs(columns[signal]) * 1e-100 > light, 0.0, light)
    # With both lights, the calibration leaves out such readings itself, and names the optode behind them.
    if "excitation" in columns and not (has_both_lights and (columns["excitation"] > 0).any(axis=1).all()):
        faults["with excitation not positive"] = columns["excitation"] <= 0
    readings = drop_dead(case, readings, faults)
    columns = readings.columns
    if not np.any(columns[signal] > 0):
        raise InputError(f"{path}: no {signal} reading is positive. They must be linear, not logarithms.")
    if has_both_lights:
        _check_plausible(case, layout, readings)
    excitation = None if calibrated else columns["excitation"] if signal == "emission" else 1.0
    return FluorescenceReadings(readings, columns[signal], excitation, columns.get("std"))


def _merge_phases(case: Case, readings: Readings) -> None:
    """Replace NIRFAST's phases in degrees by the Born ratio's ``phase`` in radians, if light is modulated."""
    direct, emitted = (readings.columns.pop(name, None) for name in ("xphase", "flphase"))
    if any(stated_frequencies(case)):
        if direct is None or emitted is None or not {"excitation", "emission"} <= readings.columns.keys():
            raise InputError(
                f"{readings.path}: modulated light needs xamplitude, xphase, flamplitude and flphase."
            )
        readings.columns["phase"] = np.radians(emitted - direct)
    elif emitted is not None and np.any(np.abs(emitted) > 1):
        case.warn(
            f"{readings.path.name} holds phases, but its amplitudes were fitted as those of continuous "
            "light. For lifetimes, give the frequency under [optics]."
        )


def _into_unit_of_emission(readings: Readings) -> None:
    """Convert the other columns to the emission's unit, which may be µV where the excitation's is mV."""
    pattern = re.compile(f"([{''.join(PREFIXES)}]?)([AVW])")
    stated = {name: match for name, unit in readings.units.items() if (match := pattern.fullmatch(unit))}
    if "emission" not in stated or "emission" not in readings.columns:
        return
    prefix, base = stated["emission"].groups()
    for name in ("excitation", "std", "emission_std", "dark"):
        if name in stated and stated[name][2] == base:
            readings.columns[name] = readings.columns[name] * (PREFIXES[stated[name][1]] / PREFIXES[prefix])


def _merge_std_columns(case: Case, readings: Readings, signal: str) -> None:
    """Leave at most one column ``std``, which is the standard deviation of the ``signal``."""
    columns, other = readings.columns, "ratio" if signal == "emission" else "emission"
    signal_std, other_std = (columns.pop(f"{name}_std", None) for name in (signal, other))
    if signal_std is not None:
        columns["std"] = signal_std
    elif "std" in columns or other_std is None:
        return
    elif "excitation" in columns:
        excitation = np.where(columns["excitation"] > 0, columns["excitation"], 1.0)  # the rest are dropped
        with np.errstate(over="ignore", invalid="ignore"):
            columns["std"] = other_std * excitation if signal == "emission" else other_std / excitation
    else:
        case.warn(f"The {other}_std in {readings.path.name} is not used, because there is no excitation.")


def _check_plausible(case: Case, layout: Layout, readings: Readings) -> None:
    """Refuse or warn of swapped columns, and of readings that belong to other optodes.

    Light fades with distance, and the normalised Born ratio grows with it, since a longer path meets more
    fluorophore.
    """
    excitation, emission = (np.nanmean(readings.columns[name], axis=0) for name in ("excitation", "emission"))
    sources, detectors = layout.sources.positions, layout.detectors.positions
    axes = min(sources.shape[1], detectors.shape[1])
    distances = readings.distances(sources[:, :axes], detectors[:, :axes])
    distances, excitation, emission = (part[excitation > 0] for part in (distances, excitation, emission))
    if len(distances) < 12 or distances.max() < 1.5 * distances.min():
        return
    ratio = emission / excitation
    correlation = _rank_correlation(distances, ratio)
    if np.median(ratio) > 1 and correlation < -0.3:
        raise InputError(
            f"{readings.path}: excitation and emission seem to be swapped: the emission is typically "
            f"{np.median(ratio):.3g} times the stronger, and fades faster with distance. Swap the columns' "
            "names or, if they are right, give their quotient as a column 'ratio' instead."
        )
    if correlation < -0.5 or np.median(ratio) > 100:
        sign = "fades faster with distance than" if correlation < -0.5 else "is over 100 times"
        case.warn(f"In {readings.path.name} the emission {sign} the excitation. Are the columns swapped?")
    if np.ptp(excitation) > 0 and _rank_correlation(distances, excitation) > -0.3:
        case.warn(
            f"In {readings.path.name} the excitation does not fade with distance from the source. "
            "Check that the readings belong to these optodes, and that their names match."
        )


def _rank_correlation(first: np.ndarray, second: np.ndarray) -> float:
    """Return Spearman's correlation, with ties at their lowest rank, or 0 if either is constant."""
    ranks = [np.searchsorted(np.sort(values), values) for values in (first, second)]
    return float(np.asarray(np.corrcoef(ranks))[0, 1]) if all(rank.any() for rank in ranks) else 0.0
