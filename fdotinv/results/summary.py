"""Turn a result into the contents of ``summary.json``, and back."""

import json
import platform
import sys
from pathlib import Path
from typing import Any

import numpy as np

from .. import __version__
from ..errors import InputError
from .record import Record
from .scaling import amount_unit
from .statistics import ImageStatistics

FORMAT = 1

_OF_A_FRAME = ("converged", "stop_reason", "misfit", "noise", "noise_estimated", "warnings", "time")
_FOUND = ("inclusions", "regions", "detection_limits", "dye", "curves")
_DETAILS = ("recovered", "timings", "settings", "history", "l_curve")


def summarise(result: Record, statistics: ImageStatistics) -> dict[str, Any]:
    """Return the contents of ``summary.json``, apart from the list of files and their checksums."""
    mesh = result._arrays
    return {
        "format": FORMAT,
        "versions": _versions(),
        "modality": result.modality,
        **{name: getattr(result, name) for name in _OF_A_FRAME},
        "fields": {
            f.name: {"unit": f.unit, "minimum": f.low, "maximum": f.high, "background": f.background}
            | {"amount_unit": amount_unit(f.unit, mesh.dimension)}
            for f in statistics.fields
        },
        **{name: getattr(result, name) for name in _FOUND},
        "maps": list(result.maps),
        "mesh": {
            "dimension": mesh.dimension,
            "vertices": len(mesh.points),
            "cells": len(mesh.cells),
            "units": mesh.units,
            "region_names": mesh.region_names,
        },
        **{name: getattr(result, name) for name in _DETAILS},
        "frames": [
            {name: getattr(frame, name) for name in (*_OF_A_FRAME, *_FOUND, *_DETAILS)}
            | {"maps": list(frame.maps)}
            for frame in result.frames
        ],
    }


def read_summary(path: Path) -> dict[str, Any]:
    """Read a summary, and refuse one in a newer format."""
    summary = json.loads(path.read_bytes())
    if summary["format"] > FORMAT:
        raise InputError(
            f"{path}: this result has format {summary['format']}, and fdotinv {__version__} reads formats "
            f"up to {FORMAT}. Upgrade fdotinv to open it."
        )
    return summary


def attributes(record: dict[str, Any]) -> dict[str, Any]:
    """Return the arguments of ``Result`` that a summary, or one of its frames, holds."""
    arguments = {name: record[name] for name in (*_OF_A_FRAME, *_DETAILS)}
    arguments |= {"inclusions": [], "regions": []} | {name: record[name] for name in _FOUND if name in record}
    arguments["misfit"] = np.nan if arguments["misfit"] is None else float(arguments["misfit"])
    for name in ("recovered", "l_curve"):
        arguments[name] = {key: _as_array(value) for key, value in arguments[name].items()}
    return arguments


def _as_array(value: Any) -> Any:
    """Turn a list of numbers into an array with NaN for ``None``, and leave any other value as it is."""
    if (
        isinstance(value, list)
        and value
        and all(item is None or isinstance(item, int | float) for item in value)
    ):
        return np.array([np.nan if item is None else item for item in value])
    return value


def _versions() -> dict[str, str]:
    """Return the versions of the packages that took part, which are the ones that are loaded."""
    from importlib import metadata

    versions = {"fdotinv": __version__, "python": platform.python_version()}
    for name in ("firedrake", "petsc4py", "mpi4py", "numpy", "scipy", "numba", "meshio"):
        if name in sys.modules:
            installed = (package.version for package in metadata.distributions(name=name))
            versions[name] = str(getattr(sys.modules[name], "__version__", "") or next(installed, "unknown"))
    return versions
