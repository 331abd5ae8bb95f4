"""From a file's fluorescence readings to Born ratios, with checks for the usual accidents."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import InputError
from ..geometry.arrays import MeshArrays
from ..geometry.surface import nearest_on_surface
from ..io.case import Case
from ..io.text import quoted
from .common import DEVIATION_ALIASES
from .optical import Optics
from .optodes import Layout
from .readings import Readings, drop_dead, read_readings

if TYPE_CHECKING:
    from ..geometry.domain import Domain

_COLUMNS = ("ratio", "excitation", "emission", "std", "emission_std", "ratio_std", "flphase")
_ALIASES = {
    **dict.fromkeys(("xamplitude", "exc", "intrinsic"), "excitation"),
    **dict.fromkeys(("flamplitude", "em", "fluorescence"), "emission"),
    **dict.fromkeys(("born", "born_ratio", "nborn"), "ratio"),
    "emission_sd": "emission_std",
    "ratio_sd": "ratio_std",
    **DEVIATION_ALIASES,
}
_PREFIXES = {"": 1.0, "m": 1e-3, **dict.fromkeys("u\N{MICRO SIGN}\N{GREEK SMALL LETTER MU}", 1e-6), "n": 1e-9}
_NIRFAST_SOURCE_STRENGTH = np.cos(0.15)  # the real part of a unit source with NIRFAST's phase


@dataclass(frozen=True)
class Fluorescent:
    """Usable readings, with a row for each frame. The Born ratio is ``signal / excitation``.

    ``excitation`` is 1 where the file holds ratios, and ``None`` where it is calibrated to NIRFAST's model.
    """

    readings: Readings
    signal: np.ndarray
    excitation: np.ndarray | float | None
    deviations: np.ndarray | None


def load_fluorescent(case: Case, layout: Layout) -> Fluorescent:
    path = case["data"].path("file")
    readings = read_readings(path, layout, _COLUMNS, _ALIASES)
    columns = readings.columns
    if np.any(np.abs(columns.pop("flphase", 0)) > 1):
        case.warn(f"{path.name} holds phases, but its amplitudes were fitted as those of continuous light.")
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
    _settle_deviations(case, readings, signal)
    if np.any(columns.get("std", 0) < 0):
        raise InputError(f"{path}: a standard deviation is negative.")
    faults: dict[str, Any] = {
        "inactive, missing or not a number": ~np.isfinite(list(columns.values())).all(axis=0)
    }
    if "excitation" in columns:
        faults["with excitation not positive"] = columns["excitation"] <= 0
        if signal == "emission":
            faults["with excitation not positive"] |= np.abs(columns[signal]) * 1e-100 > columns["excitation"]
    readings = drop_dead(case, readings, faults)
    columns = readings.columns
    if not np.any(columns[signal] > 0):
        raise InputError(f"{path}: no {signal} reading is positive. They must be linear, not logarithms.")
    if signal == "emission" and not calibrated:
        _check_plausible(case, layout, readings)
    excitation = None if calibrated else columns["excitation"] if signal == "emission" else 1.0
    return Fluorescent(readings, columns[signal], excitation, columns.get("std"))


def _into_unit_of_emission(readings: Readings) -> None:
    """The emission is weak, so its header may say µV where that of the excitation says mV."""
    pattern = re.compile(f"([{''.join(_PREFIXES)}]?)([AVW])")
    stated = {name: found for name, unit in readings.units.items() if (found := pattern.fullmatch(unit))}
    if "emission" not in stated or "emission" not in readings.columns:
        return
    prefix, base = stated["emission"].groups()
    for name in ("excitation", "std", "emission_std"):
        if name in stated and stated[name][2] == base:
            readings.columns[name] = readings.columns[name] * (_PREFIXES[stated[name][1]] / _PREFIXES[prefix])


def _settle_deviations(case: Case, readings: Readings, signal: str) -> None:
    """Leave one column ``std``, which is that of the ``signal``."""
    columns, other = readings.columns, "ratio" if signal == "emission" else "emission"
    of_signal, of_other = (columns.pop(f"{name}_std", None) for name in (signal, other))
    if of_signal is not None:
        columns["std"] = of_signal
    elif "std" in columns or of_other is None:
        return
    elif "excitation" in columns:
        excitation = np.where(columns["excitation"] > 0, columns["excitation"], 1.0)  # the rest are dropped
        with np.errstate(over="ignore", invalid="ignore"):
            columns["std"] = of_other * excitation if signal == "emission" else of_other / excitation
    else:
        case.warn(f"The {other}_std in {readings.path.name} is not used, because there is no excitation.")


def _check_plausible(case: Case, layout: Layout, readings: Readings) -> None:
    """Light fades with distance, and the Born ratio grows with it, since a longer path meets more dye."""
    excitation, emission = (np.nanmean(readings.columns[name], axis=0) for name in ("excitation", "emission"))
    sources, detectors = layout.sources.positions, layout.detectors.positions
    axes = min(sources.shape[1], detectors.shape[1])
    distances = np.linalg.norm(
        sources[readings.pairs[:, 0], :axes] - detectors[readings.pairs[:, 1], :axes], axis=1
    )
    if len(distances) < 12 or distances.max() < 1.5 * distances.min():
        return
    ratio = emission / excitation
    trend = _rank_correlation(distances, ratio)
    if np.median(ratio) > 1 and trend < -0.3:
        raise InputError(
            f"{readings.path}: excitation and emission seem to be swapped: the emission is typically "
            f"{np.median(ratio):.3g} times the stronger, and fades faster with distance. Swap the columns' "
            "names or, if they are right, give their quotient as a column 'ratio' instead."
        )
    if trend < -0.5 or np.median(ratio) > 100:
        sign = "fades faster with distance than" if trend < -0.5 else "is over 100 times"
        case.warn(f"In {readings.path.name} the emission {sign} the excitation. Are the columns swapped?")
    if np.ptp(excitation) > 0 and _rank_correlation(distances, excitation) > -0.3:
        case.warn(
            f"In {readings.path.name} the excitation does not fade with distance from the source. "
            "Check that the readings belong to these optodes, and that their names match."
        )


def _rank_correlation(first: np.ndarray, second: np.ndarray) -> float:
    ranks = [np.searchsorted(np.sort(values), values) for values in (first, second)]
    return float(np.asarray(np.corrcoef(ranks))[0, 1]) if all(rank.any() for rank in ranks) else 0.0


def nirfast_excitation(domain: Domain, optics: Optics, layout: Layout, pairs: np.ndarray) -> np.ndarray:
    """The excitation amplitudes of NIRFAST's model, by which it multiplies Born ratios to calibrate them.

    Its detectors read the fluence, and its sources lie at a depth that the body's mean scattering sets.
    """
    from scipy import sparse

    from ..geometry.transfer import interpolation_matrix
    from ..physics.diffusion import Medium
    from ..physics.field_solver import FieldSolver

    arrays, listed = domain.arrays, layout.listed["sources"]
    medium = Medium.of(domain, optics.excitation, optics.refractive_index)
    positions = listed.positions
    if listed.nirfast is None or not listed.nirfast.fixed:
        musp = domain.gather(domain.local(optics.excitation.musp, "musp"))
        positions = _at_depth(arrays, layout.sources.placed_on(arrays).points, musp[arrays.used].mean())
    loads = interpolation_matrix(arrays, positions)[:, domain.file_index].T
    if listed.nirfast is not None and listed.nirfast.cut_offs.any():
        loads = sparse.lil_matrix(loads)
        for source in np.flatnonzero(listed.nirfast.cut_offs):
            r = np.linalg.norm(domain.points - positions[source], axis=1)
            profile = np.exp(-(r**2) / 2) / np.sqrt(2 * np.pi) * (r <= listed.nirfast.cut_offs[source])
            loads[:, [source]] = (domain.mass * profile)[:, None]
    solver = FieldSolver(medium.form())
    fields = solver.solve(loads.tocsc())
    solver.release()
    detectors = interpolation_matrix(arrays, layout.detectors.placed_on(arrays).points)[:, domain.file_index]
    return _NIRFAST_SOURCE_STRENGTH * domain.vectors.total((detectors @ fields)[pairs[:, 1], pairs[:, 0]])


def _at_depth(arrays: MeshArrays, points: np.ndarray, musp: float) -> np.ndarray:
    narrowest = np.ptp(arrays.points[arrays.used, :2], axis=0).min()
    depth = 1 / musp if 10 / musp <= narrowest else 1.0
    return points - depth * nearest_on_surface(arrays, points).normals
