"""Any mesh file, recognised by its content where the suffix does not settle it."""

from __future__ import annotations

import contextlib
import io
import os
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..geometry.arrays import MeshArrays
from ..geometry.validation import checked_mesh, whole_numbers
from . import gmsh, tetgen
from .array_files import find_array, is_array_file, read_arrays, real_array
from .blocks import Block, mesh_from_blocks
from .rows import Lines, sibling
from .text import decode, library_errors, quoted, read_bytes

_LABEL_NAMES = ("region", "regions", "label", "labels", "material", "materials", "materialid", "mat_id")
_LABEL_NAMES += ("gmsh:physical", "medit:ref", "cellentityids", "subdomains", "cell_tags", "name_to_read")
_NOT_LABELS = re.compile(r"vtk|original|global|partition|rank|ghost", re.IGNORECASE)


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
    return "gmsh" if gmsh.is_supported(start) else "meshio"


def read_mesh_arrays(path: str | os.PathLike[str], *, units: str = "mm") -> MeshArrays:
    """A validated mesh in mm, from a file whose lengths are in ``units``."""
    path = Path(path)
    kind = mesh_format(path)
    if kind in ("tetgen", "nirfast"):
        nodes = sibling(path, ".node") if path.suffix.lower() != ".node" else path
        if nodes is None:
            raise InputError(f"{path}: this mesh needs its .node file beside it.")
        if kind == "tetgen":
            return tetgen.read_mesh(Lines.read(nodes, comment="#"), units)
        from . import nirfast

        return nirfast.read_mesh(nodes, units)
    if kind == "toast":
        from . import toast

        return toast.read_mesh(path, units)
    return {"gmsh": gmsh.read_mesh, "arrays": _from_arrays, "meshio": _from_meshio}[kind](path, units)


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
    labelled = elements.shape[1] == 5 or (elements.shape[1] == 4 and few)
    if elements.shape[1] == 4 and flat and not few:
        labelled = len(np.unique(elements[:, -1])) <= max(2, len(np.unique(elements[:, 0])) // 2)
    cells = whole_numbers(path, elements[:, :-1] if labelled else elements, "the vertex numbers in 'elem'")
    regions = {"cell_regions": elements[:, -1]} if labelled else {}
    vectors = {
        name.rpartition(".")[2]: real_array(path, name, array).ravel()
        for name, array in arrays.items()
        if array.size == len(points) == max(array.shape, default=0) and array.dtype.kind in "iuf"
    }
    if "region" in vectors:
        regions["vertex_regions"] = vectors.pop("region")
    elif nodes.shape[1] == 4 and not labelled and np.all(nodes[:, 3] == np.floor(nodes[:, 3])):
        regions["vertex_regions"] = nodes[:, 3]
    first = 0 if cells.min() == 0 and cells.max() < len(points) else 1
    return checked_mesh(points, cells - first, source=path, units=units, point_data=vectors, **regions)


def _from_meshio(path: Path, units: str) -> MeshArrays:
    mesh = _read_with_meshio(path)
    with library_errors(path, "a mesh"):
        label = _label_name(mesh.cell_data)
        labels = mesh.cell_data[label] if label else [None] * len(mesh.cells)
        blocks = [Block(b.type, b.dim, b.data, tags) for b, tags in zip(mesh.cells, labels, strict=True)]
        fields = {
            name: np.array(values, dtype=float).ravel()
            for name, values in mesh.point_data.items()
            if np.size(values) == len(mesh.points) and ":" not in name
        }
        by_vertex = next((name for name in fields if name.lower() in _LABEL_NAMES[:4]), None)
        names = {
            (int(value[1]), int(value[0])): name
            for name, value in mesh.field_data.items()
            if label == "gmsh:physical" and np.shape(value) == (2,)
        }
        return mesh_from_blocks(
            path,
            mesh.points,
            blocks,
            units=units,
            names=names,
            vertex_regions=fields.pop(by_vertex) if by_vertex else None,
            point_data=fields,
        )


def _label_name(cell_data: dict[str, list[np.ndarray]]) -> str | None:
    """The cell array that holds regions: one with a customary name, or else the first of integers."""
    scalars = {
        name: np.concatenate([np.ravel(part) for part in parts])
        for name, parts in cell_data.items()
        if parts and all(np.size(part) == len(part) for part in parts)
    }
    whole = {name.lower(): name for name, values in scalars.items() if np.all(values == np.floor(values))}
    customary = [whole[name] for name in _LABEL_NAMES if name in whole]
    others = [name for name in scalars if scalars[name].dtype.kind in "iu" and not _NOT_LABELS.search(name)]
    return next(iter(customary + others), None)


def _read_with_meshio(path: Path) -> Any:
    import meshio
    from meshio._helpers import reader_map

    name = path.name.lower()
    formats = [
        kind
        for suffix, kinds in meshio.extension_to_filetypes.items()
        if name.endswith(suffix)
        for kind in kinds
    ]
    if name.endswith(".msh"):
        start = read_bytes(path, count=4096).lstrip()
        formats = ["gmsh"] if b"$MeshFormat" in start else ["ansys"] if start.startswith(b"(") else []
    formats = [kind for kind in formats if kind in reader_map]
    if not formats:
        raise InputError(
            f"{path}: this is not a mesh in a known format. Use Gmsh or TOAST .msh, NIRFAST or TetGen .node, "
            ".vtu, .vtk, .xdmf, Medit .mesh, or .mat or .npz with 'node' and 'elem'."
        )
    # meshio.read would print a failure and exit, so its readers are called directly.
    with (
        library_errors(path, f"a mesh in {formats[0]} format"),
        contextlib.redirect_stderr(io.StringIO()),
        warnings.catch_warnings(action="ignore"),
    ):
        return reader_map[formats[0]](str(path))
