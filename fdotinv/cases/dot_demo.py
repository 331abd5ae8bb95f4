"""The optical demo: an absorbing and a scattering inclusion in a disc, seen with modulated light."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import numpy as np

from ..geometry.arrays import MeshArrays
from ..geometry.layouts import rings
from ..geometry.optodes import Optodes
from ..geometry.shapes import layered_cylinder
from ..io.tables import write_table
from ..physics.tissue import Tissue
from .demo import install_demo
from .dot import simulated_readings

_RADIUS, _SIZE, _FINER_SIZE = 25.0, 1.0, 0.45
_OPTODES, _WIDTH, _FREQUENCY, _NOISE = 24, 1.5, 100, 0.005
_GAIN, _PHASE_OFFSET = 2.5e4, 0.4
_BACKGROUND = {"mua": 0.01, "musp": 1.0}
_CIRCLES: list[dict[str, Any]] = [
    {"centre": [10, 7], "radius": 6, "mua": 0.025},
    {"centre": [-10, -6], "radius": 6, "musp": 2.0},
]

_CASE = f"""\
# Optical tomography of a disc with an absorbing and a scattering inclusion (see truth.json).
# The readings were simulated on a finer mesh, with a gain and a phase offset that the case does not state.
# To image your own body, edit this file, then:
#     fdotinv check case.toml
#     fdotinv reconstruct case.toml -o out
modality = "dot"

[mesh]
file = "mesh.vtu"  # 2D or 3D: also Gmsh or TOAST .msh, NIRFAST .node and others, or a shape
units = "mm"

[optics]
mua = 0.012  # a first guess, per unit of length: the background is fitted
musp = 0.9
refractive_index = 1.4
frequency = {_FREQUENCY}  # MHz; 0 for continuous light
# unknowns = ["mua"]  # keeps musp as it is stated

[optodes]  # A NIRFAST mesh brings its own; for TOAST's, write file = "optodes.qm".
sources = {{ ring = {_OPTODES} }}
detectors = {{ ring = {_OPTODES}, start_angle = {180 / _OPTODES} }}
width = {_WIDTH}

[data]
file = "readings.csv"  # columns: source, detector, amplitude, phase (radians, positive for a delay)
noise = {_NOISE}  # of the amplitude as a fraction, and of the phase in radians. Left out, it is estimated.
# reference = "homogeneous.csv"  # the same readings without the inclusions
"""


def _disc(size: float) -> MeshArrays:
    layer = layered_cylinder(_RADIUS, size, size)
    count = len(layer.points) // 2
    return MeshArrays(
        layer.points[:count, :2], layer.boundary_facets[(layer.boundary_facets < count).all(axis=1)]
    )


def write(folder: Path) -> Path:
    from ..physics.diffuse_optics import DiffuseOptics

    finer = _disc(_FINER_SIZE)
    model = DiffuseOptics(
        finer,
        sources=Optodes(rings(_RADIUS, _OPTODES), width=_WIDTH),
        detectors=Optodes(rings(_RADIUS, _OPTODES, start_angle=180 / _OPTODES), width=_WIDTH),
        optics=Tissue(**_BACKGROUND),
        frequency=_FREQUENCY,
    )
    inside = [
        np.linalg.norm(finer.points - circle["centre"], axis=1) <= circle["radius"] for circle in _CIRCLES
    ]
    fields = {
        name: np.select(inside, [circle.get(name, value) for circle in _CIRCLES], value)
        for name, value in _BACKGROUND.items()
    }
    readings = simulated_readings(model, fields, noise=_NOISE, seed=1)
    readings |= {"amplitude": _GAIN * readings["amplitude"], "phase": readings["phase"] + _PHASE_OFFSET}

    def fill(scratch: Path) -> None:
        import meshio

        mesh = _disc(_SIZE)
        meshio.write_points_cells(
            scratch / "mesh.vtu", np.pad(mesh.points, ((0, 0), (0, 1))), {"triangle": mesh.cells}
        )
        write_table(scratch / "readings.csv", readings)
        (scratch / "truth.json").write_text(
            json.dumps({"background": _BACKGROUND, "circles": _CIRCLES}) + "\n"
        )
        (scratch / "case.toml").write_text(_CASE)

    return install_demo(folder, fill)
