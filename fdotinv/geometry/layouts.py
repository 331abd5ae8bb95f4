"""Positions on rings and grids, for optodes and electrodes."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..errors import InputError


def rings(
    radius: float, count: int, heights: Sequence[float] | None = None, *, start_angle: float = 0.0
) -> np.ndarray:
    """``count`` points on each ring about the z axis, anticlockwise from ``start_angle`` (degrees from x).

    Without ``heights`` there is one ring, in 2D.
    """
    angles = np.radians(start_angle) + 2 * np.pi * np.arange(count) / count
    ring = radius * np.column_stack([np.cos(angles), np.sin(angles)])
    if heights is None:
        return ring
    return np.column_stack([np.tile(ring, (len(heights), 1)), np.repeat(heights, count)])


def grid(first: Sequence[float], last: Sequence[float], counts: Sequence[int]) -> np.ndarray:
    """Evenly spaced points between two opposite corners, the first coordinate changing fastest.

    ``counts`` has a number for each axis along which the corners differ.
    """
    along = [axis for axis in range(len(first)) if first[axis] != last[axis]]
    if len(counts) != len(along):
        raise InputError(
            f"the grid's corners differ along {len(along)} axes, so it needs {len(along)} counts, "
            f"not {len(counts)}."
        )
    axes = [np.array([start], dtype=float) for start in first]
    for axis, count in zip(along, counts, strict=True):
        ends = first[axis], last[axis]
        axes[axis] = np.linspace(*ends, count) if count > 1 else np.array([sum(ends) / 2])
    return np.column_stack([values.ravel(order="F") for values in np.meshgrid(*axes, indexing="ij")])
