"""A case of fluorescence diffuse optical tomography."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import InputError
from ..geometry.arrays import MeshArrays
from ..io.case import Case
from ..io.tables import write_table
from ..memory import available_bytes, factor_bytes, factor_fits
from ..parallel import on_root
from . import Problem, camera
from .born import load_fluorescent, nirfast_excitation
from .common import MESH_KEYS, NOISE_KEYS, describe_memory, describe_mesh, load_mesh, load_noise
from .optical import FLUORESCENCE_OPTICS_KEYS, Optics, load_optics
from .optodes import OPTODE_KEYS, Layout, load_layout
from .truth import read_truth

if TYPE_CHECKING:
    from ..physics.fluorescence import Fluorescence

_MOST_STORED_DETECTORS = 1500  # about where the model stops storing a field for each
_DATA_KEYS = ("file", *NOISE_KEYS)
KEYS = {
    "mesh": MESH_KEYS,
    "optics": FLUORESCENCE_OPTICS_KEYS,
    "optodes": OPTODE_KEYS,
    "camera": camera.KEYS["camera"],
    "data": (*_DATA_KEYS, *camera.KEYS["data"]),
}


def _body(case: Case) -> tuple[MeshArrays, Optics, Layout]:
    case["data"].allow(_DATA_KEYS)
    arrays = load_mesh(case)
    return arrays, load_optics(case, arrays), load_layout(case, arrays)


def build_model(
    arrays: MeshArrays, optics: Optics, layout: Layout, pairs: np.ndarray, **options: Any
) -> Fluorescence:
    from ..physics.fluorescence import Fluorescence

    return Fluorescence(
        arrays,
        sources=layout.sources,
        detectors=layout.detectors,
        excitation=optics.excitation,
        emission=optics.emission,
        refractive_index=optics.refractive_index,
        pairs=pairs,
        **options,
    )


def describe(case: Case) -> dict[str, Any]:
    if "camera" in case:
        return camera.describe(case)
    arrays, optics, layout = _body(case)
    facts = {**describe_mesh(arrays), **optics.facts(), **layout.facts()}
    if "data" in case:
        data = load_fluorescent(case, layout)
        noise = load_noise(case["data"], None if data.deviations is None else np.nan_to_num(data.deviations))
        facts["readings"] = len(data.readings.pairs)
        if data.readings.times is not None:
            facts["frames"] = len(data.readings.times)
        if data.excitation is None:
            facts["calibration"] = "to NIRFAST's model of the excitation"
        facts["noise"] = "estimated from the readings" if noise is None else noise.relative or "absolute"
    else:
        case.warn("The case has no [data] table, so it can be simulated but not yet reconstructed.")
    stored = min(len(layout.detectors), _MOST_STORED_DETECTORS)
    return facts | describe_memory(case, memory_needed(arrays, len(layout.sources), stored))


def memory_needed(arrays: MeshArrays, sources: int, detectors: int) -> float:
    """The program, the mesh and its matrices, a Cholesky factor or multigrid, and the stored fields."""
    vertices = len(arrays.points)
    direct = factor_fits(vertices, arrays.dimension, available_bytes())
    solver = factor_bytes(vertices, arrays.dimension) if direct else 600 * vertices
    return 2.5e8 + 900 * len(arrays.cells) + solver + vertices * (12 * sources + 4 * detectors)


def load(case: Case) -> Problem:
    if "camera" in case:
        return camera.load(case)
    arrays, optics, layout = _body(case)
    data = load_fluorescent(case, layout)
    noise = load_noise(case["data"], None if data.deviations is None else np.nan_to_num(data.deviations))
    pairs, times = data.readings.pairs, data.readings.times
    model = build_model(arrays, optics, layout, pairs)
    excitation = data.excitation
    if excitation is None:
        modelled = nirfast_excitation(model.domain, optics, layout, pairs)
        excitation = np.where(modelled > 0, modelled, np.nan)
    frames = slice(None) if times is not None else 0
    if noise is not None and np.any(noise.absolute):
        absolute = np.nan_to_num(np.broadcast_to(noise.absolute / excitation, data.signal.shape))
        noise = replace(noise, absolute=absolute[frames])
    ratios = (data.signal / excitation)[frames]
    return Problem(model=model, data=ratios, noise=noise, times=times, units=optics.reported("yield"))


def simulate(case: Case, truth: Path | None, output: Path, *, noise: float, seed: int) -> None:
    if "camera" in case:
        return camera.simulate(case, truth, output, noise=noise, seed=seed)
    if truth is None:
        raise InputError(
            "To simulate readings, give the true yield with --truth: a JSON phantom or a mesh file."
        )
    if output.suffix.lower() in (".paa", ".mat", ".npy", ".npz", ".xlsx"):
        raise InputError(f"{output}: simulated readings are written as CSV. Choose a name that ends in .csv.")
    arrays, optics, layout = _body(case)
    true_yield = read_truth(truth, arrays, {"yield": 0.0})["yield"] / optics.mm
    model = build_model(arrays, optics, layout, layout.pairs, products="solves")
    columns = simulated_readings(model, true_yield, noise=noise, seed=seed)
    if dark := np.count_nonzero(model.excitation_readings <= 0):
        case.warn(
            f"{dark} simulated excitation readings are not positive: the mesh is too coarse for the optics."
        )
    return on_root(lambda: write_table(output, columns))


def simulated_readings(
    model: Fluorescence, true_yield: Any, *, noise: float, seed: int
) -> dict[str, np.ndarray]:
    """The columns of a table of readings, with relative Gaussian ``noise`` on the emission."""
    emission = model.predict(true_yield) * model.excitation_readings
    emission *= 1 + noise * np.random.default_rng(seed).standard_normal(len(emission))
    return {**model.labels(), "excitation": model.excitation_readings, "emission": emission}


def write_demo(folder: Path) -> Path:
    from .fdot_demo import write

    return write(folder)
