"""A disc that needs no Gmsh, for demos and tests."""

from __future__ import annotations

import numpy as np
from scipy.spatial import Delaunay

from .arrays import MeshArrays
from .layouts import rings


def ring_disc(radius: float, size: float) -> MeshArrays:
    """Circles of vertices about the origin, ``size`` apart."""
    circles = max(1, round(radius / size))
    around = [rings(radius * k / circles, 6 * k, start_angle=17 * k) for k in range(1, circles + 1)]
    points = np.concatenate([np.zeros((1, 2)), *around])
    return MeshArrays(points, Delaunay(points).simplices)
