"""The fluorescence demo: two spheres of dye in a cylinder."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import numpy as np

from ..geometry.layouts import rings
from ..geometry.optodes import Optodes
from ..geometry.shapes import layered_cylinder
from ..io.tables import write_table
from ..physics.tissue import Tissue
from .demo import install_demo
from .fdot import simulated_readings

_RADIUS, _HEIGHT = 15.0, 30.0
_SIZE, _FINER_SIZE = 1.25, 0.9
_RING_HEIGHTS = (-10.5, -3.5, 3.5, 10.5)
_WIDTH, _INDEX, _NOISE = 1.5, 1.4, 0.01
_EXCITATION, _EMISSION = Tissue(mua=0.02, musp=1.0), Tissue(mua=0.015, musp=0.9)
_SPHERES: list[dict[str, Any]] = [
    {"centre": [-6, 4, -4], "radius": 4, "yield": 0.01},
    {"centre": [6, -4, 4], "radius": 4, "yield": 0.006},
]

_CASE = f"""\
# Fluorescence tomography of a cylinder that holds two spheres of dye (see truth.json).
# The readings were simulated on a finer mesh than this one. To image your own body, edit this file, then:
#     fdotinv check case.toml
#     fdotinv reconstruct case.toml -o out
# Paths are relative to this file.
modality = "fdot"

[mesh]
file = "mesh.vtu"  # or Gmsh or TOAST .msh, NIRFAST or TetGen .node, .xdmf, .mesh, or iso2mesh's .mat
units = "mm"       # of every length in the case and its files: "mm", "cm" or "m"
# With no mesh yet, replace `file` by a shape centred on the origin:
# shape = "cylinder"
# radius = {_RADIUS}
# height = {_HEIGHT}
# size = {_SIZE}

[optics]  # per unit of length. A NIRFAST mesh brings its own.
refractive_index = {_INDEX}
excitation = {{ mua = {_EXCITATION.mua}, musp = {_EXCITATION.musp} }}
emission = {{ mua = {_EMISSION.mua}, musp = {_EMISSION.musp} }}
# A coefficient may also go by region, mua = {{ 1 = 0.02, 2 = 0.05 }}, or by vertex, mua = "mua.csv".

[optodes]  # A NIRFAST mesh brings its own; for TOAST's, write file = "optodes.qm".
sources = "sources.csv"      # columns: name, x, y, z. Or rings: {{ ring = 12, z = [-5, 5] }}
detectors = "detectors.csv"
width = {_WIDTH}                  # standard deviation of the Gaussian profile; 0 for points

[data]
file = "readings.csv"  # columns: source, detector, and excitation with emission, or ratio
noise = {_NOISE}           # relative to each reading. Leave it out to have it estimated.
"""


def write(folder: Path) -> Path:
    from ..physics.fluorescence import Fluorescence

    optodes = {}
    for key, start_angle in (("sources", 0), ("detectors", 15)):
        positions = rings(_RADIUS, 12, _RING_HEIGHTS, start_angle=start_angle).round(6) + 0.0
        names = [f"{key[0].upper()}{k + 1}" for k in range(len(positions))]
        optodes[key] = Optodes(positions, width=_WIDTH, names=names)
    finer = layered_cylinder(_RADIUS, _HEIGHT, _FINER_SIZE)
    model = Fluorescence(
        finer,
        sources=optodes["sources"],
        detectors=optodes["detectors"],
        excitation=_EXCITATION,
        emission=_EMISSION,
        refractive_index=_INDEX,
    )
    true_yield = sum(
        sphere["yield"] * (np.linalg.norm(finer.points - sphere["centre"], axis=1) <= sphere["radius"])
        for sphere in _SPHERES
    )
    readings = simulated_readings(model, true_yield, noise=_NOISE, seed=1)

    def fill(scratch: Path) -> None:
        import meshio

        mesh = layered_cylinder(_RADIUS, _HEIGHT, _SIZE)
        meshio.write(scratch / "mesh.vtu", meshio.Mesh(mesh.points, [("tetra", mesh.cells)]))
        for key, group in optodes.items():
            coordinates = dict(zip("xyz", group.positions.T, strict=True))
            write_table(scratch / f"{key}.csv", {"name": group.names, **coordinates})
        write_table(scratch / "readings.csv", readings)
        (scratch / "truth.json").write_text(json.dumps({"background": 0, "spheres": _SPHERES}) + "\n")
        (scratch / "case.toml").write_text(_CASE)

    return install_demo(folder, fill)
