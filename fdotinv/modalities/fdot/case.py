"""Describe, load and simulate a case of fluorescence diffuse optical tomography."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...geometry.optodes import Optodes
from ...io.case import Case
from ...io.tables import write_table
from ...runtime.parallel import on_root
from .. import LoadedCase
from ..cases.cameras import CAMERA_KEYS
from ..cases.common import NOISE_KEYS, describe_data, describe_memory, has_data, load_noise, squeeze_frames
from ..cases.flaws import FLAW_KEYS
from ..cases.histograms import describe_histograms, is_timed
from ..cases.mesh import MESH_KEYS, describe_mesh, load_mesh
from ..cases.optics import FLUORESCENCE_OPTICS_KEYS, load_optics
from ..cases.optodes import OPTODE_KEYS, Layout, load_layout
from ..cases.positions import optode_patches
from ..cases.simulation import check_csv_name, required_truth
from . import camera_case as camera
from . import timed_case
from .born import FluorescenceReadings, load_fluorescence, stated_frequencies
from .experiment import Experiment
from .images import IMAGE_KEYS

_MOST_STORED_DETECTORS = 1500  # about where the model stops storing a field for each
_DATA_KEYS = ("file", "dark", "before", "leak", "bin_width", "emission_gain", "lifetimes", *NOISE_KEYS)
KEYS = {
    "mesh": MESH_KEYS,
    "optics": (*FLUORESCENCE_OPTICS_KEYS, "frequency"),
    "optodes": OPTODE_KEYS,
    "camera": CAMERA_KEYS,
    "data": (*_DATA_KEYS, *IMAGE_KEYS),
    "simulate": FLAW_KEYS,
}


def describe(case: Case) -> dict[str, Any]:
    """Check all that ``load`` reads, and return the facts of the case."""
    if "camera" in case:
        return camera.describe(case)
    experiment, layout = _load_experiment(case)
    facts = describe_mesh(experiment.arrays) | experiment.optics.facts() | layout.facts()
    needed = experiment.memory_needed(min(len(layout.detectors), _MOST_STORED_DETECTORS))
    if is_timed(case):
        pairs, lights = timed_case.load_scan(case, layout)
        facts |= describe_data(len(pairs), None, load_noise(case["data"])) | describe_histograms(
            lights["emission"]
        )
        totals = {name: lights[name].totals for name in ("excitation", "emission")}
        facts |= experiment.describe_excitation(case, totals, needed, pairs)
    elif has_data(case):
        scan = load_fluorescence(case, layout)
        facts |= describe_data(len(scan.readings.pairs), scan.readings.times, scan.noise(case))
        if scan.excitation is None:
            facts["calibration"] = "to NIRFAST's model of the excitation"
        data = _data(case, layout, scan, 1.0 if scan.excitation is None else scan.excitation)
        facts |= experiment.describe_excitation(case, data, needed, scan.readings.pairs)
    return facts | describe_memory(case, needed)


def load(case: Case) -> LoadedCase:
    """Build the model, and read the data and their noise."""
    if "camera" in case:
        return camera.load(case)
    experiment, layout = _load_experiment(case)
    if is_timed(case):
        pairs, lights = timed_case.load_scan(case, layout)
        units = experiment.optics.reported("yield")
        return LoadedCase(
            model=experiment.model(pairs), data=lights, noise=load_noise(case["data"]), units=units
        )
    scan = load_fluorescence(case, layout)
    pairs, times, noise = scan.readings.pairs, scan.readings.times, scan.noise(case)
    model, excitation = experiment.model(pairs), scan.excitation
    if excitation is None:
        from .nirfast_calibration import nirfast_excitation

        excitation = nirfast_excitation(model.domain, experiment.optics, layout, pairs)
    data = _data(case, layout, scan, excitation) | timed_case.stated_dyes(case)
    if (phases := scan.readings.columns.get("phase")) is not None:
        data |= {
            "frequency": stated_frequencies(case),
            "emission": data["emission"] * np.exp(1j * phases),
        }
    if noise is not None and np.any(noise.absolute):
        absolute = noise.absolute / (1.0 if "emission" in data else excitation)
        absolute = np.nan_to_num(np.broadcast_to(absolute, scan.signal.shape))
        noise = replace(noise, absolute=squeeze_frames(absolute, times))
    return LoadedCase(
        model=model, data=data, noise=noise, times=times, units=experiment.optics.reported("yield")
    )


def simulate(case: Case, truth: Path | None, output: Path, *, noise: float, seed: int) -> None:
    """Write the readings of a known yield, with relative Gaussian ``noise`` on the emission."""
    truth = required_truth(truth, "yield")
    if "camera" in case:
        return camera.simulate(case, truth, output, noise=noise, seed=seed)
    if is_timed(case):
        return timed_case.simulate(case, *_load_experiment(case), truth, output, noise=noise, seed=seed)
    check_csv_name(output)
    experiment, layout = _load_experiment(case)
    _, columns = experiment.simulate(case, truth, layout.pairs, noise=noise, seed=seed)
    return on_root(lambda: write_table(output, columns))


def _load_experiment(case: Case) -> tuple[Experiment[Optodes], Layout]:
    """Read the mesh, the optics and the optodes."""
    case["data"].allow(_DATA_KEYS)
    arrays = load_mesh(case, optode_patches)
    optics, layout = load_optics(case, arrays), load_layout(case, arrays)
    return Experiment(arrays, optics, layout.sources, layout.detectors), layout


def _data(case: Case, layout: Layout, scan: FluorescenceReadings, excitation: Any) -> dict[str, Any]:
    """Return the dictionary that ``reconstruct`` takes. ``excitation`` is the file's, or stands in for it."""
    table, times = case["data"], scan.readings.times
    data: dict[str, Any] = {key: table.number(key) for key in ("dark", "leak") if key in table}
    if "dark" in scan.readings.columns:
        data["dark"] = scan.readings.columns["dark"] + data.get("dark", 0.0)
    if isinstance(scan.excitation, np.ndarray):
        data |= {
            "excitation": squeeze_frames(excitation, times),
            "emission": squeeze_frames(scan.signal, times),
        }
    else:
        data["ratio"] = squeeze_frames(scan.signal / excitation, times)
    if "before" in table:
        baseline = _load_baseline(case, layout, scan)
        data["before"] = baseline if "excitation" in baseline else baseline["emission"] / excitation
    return data


def _load_baseline(case: Case, layout: Layout, scan: FluorescenceReadings) -> dict[str, np.ndarray]:
    """Read the scan before the injection, and put its readings in the order of those of ``scan``."""
    table, before = case["data"], load_fluorescence(case, layout, "before")
    if type(before.excitation) is not type(scan.excitation):
        raise table.error("before", "this file must have the same columns as that of the readings.")
    wanted, present = layout.pair_ids(scan.readings.pairs), layout.pair_ids(before.readings.pairs)
    if missing := np.count_nonzero(~np.isin(wanted, present)):
        raise table.error(
            "before", f"this file lacks {missing} of the readings' pairs. Set them inactive in both."
        )
    order = np.argsort(present)
    rows = order[np.searchsorted(present, wanted, sorter=order)]
    columns = {
        "emission": before.signal,
        "excitation": before.excitation,
        "dark": before.readings.columns.get("dark"),
    }
    return {key: values[:, rows] for key, values in columns.items() if isinstance(values, np.ndarray)}
