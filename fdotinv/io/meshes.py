"""Any mesh file, recognised by its content where the suffix does not settle it."""

from __future__ import annotations

import os
import re
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..geometry.arrays import MeshArrays
from ..geometry.validation import checked_mesh, whole_numbers
from . import gmsh, meshio_formats, nirfast, tetgen, toast
from .array_files import find_array, is_array_file, read_arrays, real_array
from .rows import Lines, sibling
from .sorts import ARRAYS, MESH, expecting
from .text import decode, quoted, read_bytes


def mesh_format(path: Path) -> str:
    """``gmsh``, ``toast``, ``nirfast``, ``tetgen``, ``arrays``, or ``meshio`` for all others."""
    start, suffix = decode(read_bytes(path, count=65536)), path.suffix.lower()
    if suffix in (".geo", ".py", ".m", ".pkl", ".pickle"):
        raise InputError(
            f"{path}: this is a script or a pickle, not a mesh, and reading never runs code. "
            "Make the mesh first; for a Gmsh recipe: gmsh -3 body.geo -o body.msh"
        )
    if is_array_file(path):
        return "arrays"
    if suffix == ".node":
        rows = [row for line in start.split("\n") if (row := line.partition("#")[0].strip())]
        return "tetgen" if tetgen.opens_with_counts(Lines(path, rows[:1], [1])) else "nirfast"
    if suffix in (".ele", ".elem"):
        return "tetgen" if suffix == ".ele" else "nirfast"
    if re.search(r"(?m)^[ \t]*MeshData 5\.0", start):
        return "toast"
    return "gmsh" if gmsh.version_of(start) else "meshio"


def read_mesh_arrays(path: str | os.PathLike[str], *, units: str = "mm") -> MeshArrays:
    """A validated mesh in mm, from a file whose lengths are in ``units``."""
    with expecting(Path(path), "a mesh", MESH, ARRAYS):
        return _read(Path(path), units)


def _read(path: Path, units: str) -> MeshArrays:
    kind = mesh_format(path)
    if kind in ("tetgen", "nirfast"):
        nodes = sibling(path, ".node") if path.suffix.lower() != ".node" else path
        if nodes is None:
            raise InputError(f"{path}: this mesh needs its .node file beside it.")
        if kind == "tetgen":
            return tetgen.read_mesh(Lines.read(nodes, comment="#"), units)
        return nirfast.read_mesh(nodes, units)
    if kind == "arrays":
        return _from_arrays(path, units)
    return {"gmsh": gmsh, "toast": toast, "meshio": meshio_formats}[kind].read_mesh(path, units)


def _from_arrays(path: Path, units: str) -> MeshArrays:
    """iso2mesh's ``node`` and ``elem``, each of which may have a last column of labels."""
    arrays = read_arrays(path)
    nodes = find_array(arrays, "node", "nodes", "points", "vertices")
    elements = find_array(arrays, "elem", "elems", "elements", "cells")
    if nodes is None or elements is None or nodes.ndim != 2 or elements.ndim != 2 or not elements.size:
        raise InputError(
            f"{path}: a mesh needs the matrices 'node' and 'elem', but there are {quoted(', '.join(arrays))}."
        )
    nodes, elements = real_array(path, "node", nodes), real_array(path, "elem", elements)
    if len(nodes) <= 4 < nodes.shape[1]:
        nodes, elements = nodes.T, elements.T
    points = nodes[:, :3]
    flat = points.shape[1] < 3 or np.all(points[:, 2] == points[:1, 2])
    # Labels take few values, which no column of vertex numbers does.
    few = len(np.unique(elements[:, -1])) <= len(elements) / 20
    labelled = elements.shape[1] in (5, 7, 11) or (elements.shape[1] == 4 and few)
    if elements.shape[1] == 4 and flat and not few:
        labelled = len(np.unique(elements[:, -1])) <= max(2, len(np.unique(elements[:, 0])) // 2)
    cells = whole_numbers(path, elements[:, :-1] if labelled else elements, "the vertex numbers in 'elem'")
    regions = {"cell_regions": elements[:, -1]} if labelled else {}
    vectors = {
        name.rpartition(".")[2]: real_array(path, name, array).ravel()
        for name, array in arrays.items()
        if array.size == len(points) == max(array.shape, default=0) and array.dtype.kind in "iuf"
    }
    by_cell = find_array(arrays, "elemprop", "seg")  # of MMC and Redbird
    if by_cell is not None and by_cell.size == len(cells):
        regions["cell_regions"] = by_cell
    if "region" in vectors:
        regions["vertex_regions"] = vectors.pop("region")
    elif nodes.shape[1] == 4 and not labelled and np.all(nodes[:, 3] == np.floor(nodes[:, 3])):
        regions["vertex_regions"] = nodes[:, 3]
    first = 0 if cells.min() == 0 and cells.max() < len(points) else 1
    return checked_mesh(points, cells - first, source=path, units=units, point_data=vectors, **regions)
