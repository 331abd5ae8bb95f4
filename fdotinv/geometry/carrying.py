"""A coefficient, however it was given, taken to another mesh of the same body."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from .arrays import MeshArrays
from .domain import Domain
from .transfer import interpolation_matrix


def carried(value: Any, source: Domain, target: Domain) -> Any:
    """``value``, as ``source.coefficient`` takes it, in a form that ``target.coefficient`` takes."""
    if isinstance(value, Mapping):
        if _labels(source.arrays) == _labels(target.arrays):
            return value
    elif not hasattr(value, "ufl_shape") and (callable(value) or np.ndim(value) == 0):
        return value
    at_vertices = source.gather(source.local(value, "a coefficient"))
    moved = interpolation_matrix(source.arrays, target.arrays.points) @ at_vertices
    # Rounding must not take a value out of its range, such as an absorption below zero.
    return moved.clip(at_vertices[source.arrays.used].min(), at_vertices[source.arrays.used].max())


def _labels(arrays: MeshArrays) -> tuple[list[int], dict[int, str]]:
    labels = arrays.vertex_regions if arrays.cell_regions is None else arrays.cell_regions
    return [] if labels is None else np.unique(labels).tolist(), arrays.region_names
