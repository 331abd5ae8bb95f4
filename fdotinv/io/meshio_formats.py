"""The mesh formats that meshio reads: VTU, VTK, XDMF, Medit, Abaqus and many more."""

from __future__ import annotations

import contextlib
import io
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..geometry.arrays import MeshArrays
from .blocks import Block, mesh_from_blocks
from .text import library_errors, read_bytes

_LABEL_NAMES = ["region", "regions", "label", "labels", "material", "materials", "materialid", "mat_id"]
_LABEL_NAMES += ["gmsh:physical", "medit:ref", "cellentityids", "subdomains", "cell_tags", "name_to_read"]
_NOT_LABELS = re.compile(r"vtk|original|global|partition|rank|ghost", re.IGNORECASE)
_READ_PAST_THE_END = ("ansys", "mdpa", "off", "ply", "tecplot")


class _FiniteFile(io.FileIO):
    """Stops a reader that, in a file cut short, would wait for the next line for ever."""

    _ends_met = 0

    def readinto(self, buffer: Any) -> int:
        count = super().readinto(buffer) or 0
        self._ends_met += not count
        if self._ends_met > 100:
            raise EOFError("it ends too soon")
        return count


def read_mesh(path: Path, units: str) -> MeshArrays:
    mesh = _parsed(path)
    with library_errors(path, "a mesh"):
        label = _label_name(mesh.cell_data)
        labels = mesh.cell_data[label] if label else [None] * len(mesh.cells)
        names: dict[tuple[int, int], str] = {}
        if not label and mesh.cell_sets:
            labels, names = _labels_of_sets(mesh)
        blocks = [Block(b.type, b.dim, b.data, tags) for b, tags in zip(mesh.cells, labels, strict=True)]
        fields = {
            name: np.array(values, dtype=float).ravel()
            for name, values in mesh.point_data.items()
            if np.size(values) == len(mesh.points) and ":" not in name
        }
        by_vertex = _label_name({name: [fields[name]] for name in fields if name.lower() in _LABEL_NAMES})
        return mesh_from_blocks(
            path,
            mesh.points,
            blocks,
            units=units,
            names=names,
            vertex_regions=fields.pop(by_vertex) if by_vertex else None,
            point_data=fields,
        )


def _labels_of_sets(mesh: Any) -> tuple[list[np.ndarray], dict[tuple[int, int], str]]:
    """Abaqus has named sets of cells. They count from 1, and a cell in several takes the smallest."""
    sets = list(mesh.cell_sets.items())
    labels, names = [np.zeros(len(block.data), int) for block in mesh.cells], {}
    for k in np.argsort([sum(map(np.size, parts)) for _, parts in sets], kind="stable")[::-1].tolist():
        for block, own, members in zip(mesh.cells, labels, sets[k][1], strict=False):
            own[np.asarray(members, dtype=int)] = k + 1
            names[block.dim, k + 1] = sets[k][0]
    kept = {(b.dim, label) for b, own in zip(mesh.cells, labels, strict=True) for label in np.unique(own)}
    return labels, {key: names[key] for key in sorted(names) if key in kept}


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


def _parsed(path: Path) -> Any:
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
        formats = ["ansys"] if read_bytes(path, count=4096).lstrip().startswith(b"(") else []
    formats = [kind for kind in formats if kind in reader_map and kind != "wkt"]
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
        if formats[0] not in _READ_PAST_THE_END:
            return reader_map[formats[0]](str(path))
        with io.BufferedReader(_FiniteFile(path)) as file:
            as_text = formats[0] in ("off", "tecplot")
            return reader_map[formats[0]](io.TextIOWrapper(file, "utf-8", "replace") if as_text else file)
