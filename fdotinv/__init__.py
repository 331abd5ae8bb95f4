"""Sharp, quantitative images of the inside of a body from measurements on its boundary."""

from __future__ import annotations

import importlib
from typing import Any

__version__ = "0.1.0"

# Names load on first use, because most of them need Firedrake, which takes seconds to import.
_HOMES = {
    "InputError": "errors",
    "Noise": "noise",
    "Result": "result",
    "load_result": "result",
    "reconstruct": "reconstruction",
    "read_mesh": "meshing",
    "make_mesh": "meshing",
    "Optodes": "geometry.optodes",
    "Tissue": "physics.tissue",
    "Fluorescence": "physics.fluorescence",
    "Camera": "geometry.camera",
    "DiffuseOptics": "physics.diffuse_optics",
    "calibrate": "engine.calibration",
    "Electrodes": "geometry.electrodes",
    "Impedance": "physics.impedance",
    "Illumination": "geometry.illumination",
    "Photoacoustic": "physics.photoacoustic",
    "PDEModel": "physics.pde",
    "Unknown": "physics.pde",
    "LinearModel": "physics.linear",
    "ray_operator": "geometry.line_integrals",
    "blur_operator": "geometry.blur",
    "GeneralisedGaussian": "priors.generalised_gaussian",
    "envelope_cg": "solvers.envelope_cg",
    "TotalVariation": "priors.penalties",
    "Huber": "priors.penalties",
    "PeronaMalik": "priors.penalties",
    "Tikhonov": "priors.penalties",
    "mlsqr": "solvers.mlsqr",
    "mlsmr": "solvers.mlsmr",
    "Discrepancy": "solvers.stopping",
    "NormalResidual": "solvers.stopping",
}

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'fdotinv' has no attribute '{name}'")
    return getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return __all__
