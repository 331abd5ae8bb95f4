"""Image a dye that collects in the kidneys of a body whose organs differ in their optics.

The body's recipe is meshes/organs.geo. The readings are simulated on a finer mesh than the image's.
"""

from pathlib import Path

import gmsh
import numpy as np

import fdotinv as fi

RECIPE = Path(__file__).resolve().parents[2] / "meshes" / "organs.geo"
RADIUS = 11.0

# Illustrative values for the near infrared, in 1/mm, by the names of the recipe's physical groups.
TISSUE = fi.Tissue(
    mua={"muscle": 0.015, "lungs": 0.03, "liver": 0.06, "kidneys": 0.03},
    musp={"muscle": 0.8, "lungs": 1.8, "liver": 0.7, "kidneys": 1.2},
)
TRUE_YIELD = {"muscle": 0.0, "lungs": 0.0, "liver": 0.0, "kidneys": 0.005}


def mesh_of_size(size):
    """Mesh the recipe, as `gmsh -3 organs.geo -setnumber size ...` would."""
    path = f"organs-{size}.msh"
    gmsh.initialize(["gmsh", "-v", "0", "-setnumber", "size", str(size)], readConfigFiles=False)
    gmsh.open(str(RECIPE))
    gmsh.model.mesh.generate(3)
    gmsh.write(path)
    gmsh.finalize()
    return fi.read_mesh(path)


def rings(first_angle):
    angles = np.radians(np.arange(first_angle, 360, 36))
    heights = np.linspace(-13, 12, 6)
    return fi.Optodes(
        [(RADIUS * np.cos(a), RADIUS * np.sin(a), z) for z in heights for a in angles], width=1.5
    )


def model_on(mesh):
    return fi.Fluorescence(mesh, sources=rings(0), detectors=rings(18), excitation=TISSUE)


clean = model_on(mesh_of_size(0.95)).predict(TRUE_YIELD)
readings = clean * (1 + 0.02 * np.random.default_rng(1).standard_normal(clean.size))

result = fi.reconstruct(model_on(mesh_of_size(1.3)), readings, noise=0.02)
result.save("organs")
print(f"The misfit is {result.misfit:.3f}. organs/report.html has the mean yield of each organ.")
