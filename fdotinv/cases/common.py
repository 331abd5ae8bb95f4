"""The parts of a case that all modalities share: the mesh and the noise."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..errors import InputError
from ..geometry import shapes
from ..geometry.arrays import MM_PER_UNIT, MeshArrays
from ..io.case import Case, Section
from ..io.meshes import read_mesh_arrays
from ..memory import available_bytes
from ..noise import Noise
from ..parallel import on_root

_SHAPE_KEYS = {"cylinder": ("radius", "height"), "slab": ("lengths",), "disc": ("radius",)}

MESH_KEYS = ("file", "units", "shape", "radius", "height", "lengths", "size")
NOISE_KEYS = ("noise", "noise_absolute", "model_error")

DEVIATION_ALIASES = dict.fromkeys(
    ("sd", "sigma", "stdev", "stddev", "std_dev", "deviation", "standard_deviation"), "std"
)
"""Other names of the column ``std``, which holds each reading's standard deviation."""


def mesh_units(case: Case) -> str:
    return case["mesh"].choice("units", MM_PER_UNIT, "mm")


def load_mesh(case: Case) -> MeshArrays:
    """The mesh of the ``[mesh]`` table, in mm. It is read or made on one rank and shared."""
    table, units = case["mesh"], mesh_units(case)
    if ("file" in table) == ("shape" in table):
        raise table.error(None, 'give either file = "..." or shape = "cylinder", "slab" or "disc".')
    shape = table.choice("shape", _SHAPE_KEYS) if "shape" in table else None
    wanted = ("units", "shape", "size", *_SHAPE_KEYS[shape]) if shape else ("units", "file")
    for key in MESH_KEYS:
        if key in table and key not in wanted:
            raise table.error(key, f"a {shape or 'mesh from a file'} has no {key}. Remove this key.")
    if shape is None:
        path = table.path("file")
        return on_root(lambda: read_mesh_arrays(path, units=units))

    def length(key: str) -> Any:
        read = table.numbers if key == "lengths" else table.number
        return np.multiply(read(key, positive=True), MM_PER_UNIT[units]).tolist()

    dimensions = [length(key) for key in (*_SHAPE_KEYS[shape], "size")]
    with table.blaming("size"):
        arrays = on_root(lambda: getattr(shapes, shape)(*dimensions))
    arrays.units = units
    return arrays


def describe_mesh(arrays: MeshArrays) -> dict[str, Any]:
    """The facts of a mesh, with lengths in mm."""
    used = arrays.points[arrays.used]
    facts: dict[str, Any] = {
        "dimension": arrays.dimension,
        "vertices": len(arrays.points),
        "cells": len(arrays.cells),
        "units": arrays.units,
        "extent_mm": [float(f"{length:.6g}") for length in np.ptp(used, axis=0)],
        "spacing_mm": float(f"{arrays.spacing:.3g}"),
    }
    if len(used) < len(arrays.points):
        facts["unused_vertices"] = len(arrays.points) - len(used)
    if labels := arrays.region_labels:
        facts["regions"] = labels
    if arrays.region_names:
        facts["region_names"] = {str(label): name for label, name in arrays.region_names.items()}
    if arrays.facet_tags is not None:
        facts["boundary_tags"] = np.unique(arrays.facet_tags).tolist()
    if arrays.point_data:
        facts["point_fields"] = list(arrays.point_data)
    return facts


def describe_memory(case: Case, needed_bytes: float) -> dict[str, float]:
    """The estimate as a fact, with a warning if this machine has less."""
    available = available_bytes()
    if needed_bytes > available:
        case.warn(
            f"This case needs about {needed_bytes / 1e9:.1f} GB of memory, and this machine has "
            f"{available / 1e9:.1f} GB free. Use a coarser mesh, or several machines under mpirun."
        )
    return {"memory_gb": round(needed_bytes / 1e9, 1)}


def has_data(case: Case) -> bool:
    if "data" not in case:
        case.warn("The case has no [data] table, so it can be simulated but not yet reconstructed.")
    return "data" in case


def describe_data(readings: int, times: np.ndarray | None, noise: Noise | None) -> dict[str, Any]:
    return {
        "readings": readings,
        **({} if times is None else {"frames": len(times)}),
        "noise": "estimated from the readings" if noise is None else noise.relative or "absolute",
    }


def load_noise(table: Section, deviations: np.ndarray | None = None) -> Noise | None:
    """The noise that ``table`` and each reading's ``deviations`` state, or ``None`` if they state none."""
    relative, absolute, model_error = (table.number(key, None, minimum=0) for key in NOISE_KEYS)
    if relative is None and absolute is None and model_error is None and deviations is None:
        return None
    try:
        return Noise(
            relative=relative or 0.0,
            absolute=(absolute or 0.0) if deviations is None else np.hypot(absolute or 0.0, deviations),
            model_error=model_error,
        )
    except InputError as error:
        raise table.error("noise", str(error).removeprefix("noise: ")) from None
