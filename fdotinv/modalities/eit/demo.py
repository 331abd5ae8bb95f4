"""Write the EIT demo: a resistive and a conductive rod in a round tank of saline."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ...geometry.electrodes import Electrodes
from ...geometry.layouts import rings
from ...geometry.shapes import ring_disc
from ..cases.demo import true_fields, write_case
from .case import named_readings
from .patterns import Patterns, adjacent

_RADIUS, _DEPTH, _WIDTH, _COUNT = 0.14, 0.07, 0.025, 16
_SIZES = 4.4, 2.0  # mm, of the case's mesh and of the finer one
_AMPLITUDE, _NOISE, _SALINE = 0.002, 0.002, 0.03
_RODS = [
    {"centre": [-0.06, 0.04], "radius": 0.035, "conductivity": 0.01},
    {"centre": [0.055, -0.05], "radius": 0.03, "conductivity": 0.09},
]
_TRUTH = {"background": _SALINE, "spheres": _RODS}

_CASE = f"""\
# Electrical impedance tomography of a tank of saline that holds two rods (see truth.json).
# The voltages were simulated on a finer mesh than this one. To image your own body, edit this file, then:
#     fdotinv check case.toml
#     fdotinv reconstruct case.toml -o out
# Paths are relative to this file. Conductivities are S/m, whatever the unit of length.
modality = "eit"

[mesh]
file = "mesh.vtu"  # or Gmsh .msh, .xdmf and others; or shape = "disc" with a radius and a size
units = "m"        # of every length in the case and its files: "mm", "cm" or "m"
depth = {_DEPTH}       # of a 2D body

[electrodes]
ring = {_COUNT}         # evenly spaced; or positions = "electrodes.csv", or the mesh's tags = [1, 2, ...]
start_angle = 90  # of electrode 1, in degrees from the x axis
clockwise = false
width = {_WIDTH}
# contact_resistance = 20  # ohms. Left out, it is found for each electrode.

[data]
file = "readings.csv"        # columns: source, sink, plus, minus, current, voltage; or a KIT4 .mat file
reference = "reference.csv"  # the same readings of saline alone. Leave it out for absolute imaging.
noise = {_NOISE}                # relative to each reading. Leave it out to have it estimated.
"""


def write(folder: Path) -> Path:
    """Write the case into ``folder``, with voltages from a finer mesh to avoid the inverse crime."""
    from .model import Impedance

    mesh, finer = (replace(ring_disc(1000 * _RADIUS, size), units="m") for size in _SIZES)
    random = np.random.default_rng(1)
    patterns = Patterns.checked(_COUNT, _AMPLITUDE * adjacent(_COUNT))
    electrodes = Electrodes(rings(1000 * _RADIUS, _COUNT, start_angle=90), width=1000 * _WIDTH)
    contacts = random.uniform(15, 40, _COUNT)
    model = Impedance(
        finer,
        electrodes=electrodes,
        currents=patterns.currents,
        contact_resistance=contacts,
        depth=1000 * _DEPTH,
    )
    filled = true_fields(_TRUTH, finer, "conductivity")
    # A reference is the mean of many frames, and so has little noise.
    voltages = {
        name: model.predict(conductivity) * (1 + noise * random.standard_normal(model.count))
        for name, conductivity, noise in (("readings", filled, _NOISE), ("reference", _SALINE, _NOISE / 10))
    }
    names = named_readings(patterns, electrodes.names)
    tables = {f"{name}.csv": {**names, "voltage": values} for name, values in voltages.items()}
    return write_case(folder, _CASE, mesh, _TRUTH, tables)
