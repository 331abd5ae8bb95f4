"""Firedrake meshes from files and from arrays."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

from .geometry.domain import Domain
from .io.meshes import read_mesh_arrays
from .parallel import on_root


def read_mesh(path: str | os.PathLike[str], *, units: str = "mm") -> Any:
    """A Firedrake mesh, in mm, from a Gmsh, NIRFAST, TOAST, VTK, XDMF, TetGen, Medit or iso2mesh file.

    The mesh remembers the file's vertex order, regions and ``units`` (``"mm"``, ``"cm"`` or ``"m"``).
    """
    return Domain.from_arrays(on_root(lambda: read_mesh_arrays(Path(path), units=units))).mesh
