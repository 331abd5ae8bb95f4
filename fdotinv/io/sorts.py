"""What sort of file a path is, to tell a user who has named the wrong one."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from ..errors import InputError
from .text import decode, read_bytes


class Sort(NamedTuple):
    name: str
    advice: str
    suffixes: str = ""
    sign: str = ""  # a pattern that only the start of such a file holds


CASE = Sort(
    "a case file",
    "Give it to the command, and name the other files inside it.",
    ".toml",
    r"(?im)^[ \t]*(\[mesh\]|modality *=)",
)
MESH = Sort(
    "a mesh",
    "A case names its mesh as file under [mesh]; 'fdotinv demo' writes a case to start from.",
    ".msh .node .elem .ele .vtu .vtk .xdmf .xmf .mesh .meshb .inp .stl",
    r"(?m)^[ \t]*(\$MeshFormat|MeshData 5\.0|<VTKFile|# vtk DataFile|<Xdmf|MeshVersionFormatted)",
)
TABLE = Sort("a table", "A case names its tables of optodes and readings.", ".csv .tsv .xlsx")
ARRAYS = Sort("a MATLAB or NumPy file", "A case may name it as the mesh or the readings.", ".mat .npy .npz")
TIFF = Sort("a TIFF image", "A case with a [camera] table names its images under [data].", ".tif .tiff")
FEM = Sort("TOAST's readings", "A DOT case names them as log_amplitude and phase under [data].", ".fem")
_SORTS = (
    Sort("a Git LFS pointer", "Fetch the file itself: git lfs pull", "", r"\Aversion https://git-lfs"),
    Sort("a web page", "If it is a download, fetch the raw file.", ".html", r"(?i)\A\s*<(!doctype )?html"),
    Sort("a document", "Save it as plain text, CSV or .xlsx.", ".pdf .doc .docx .ods .numbers", r"\A\{\\rtf"),
    Sort("Octave's text format", "Save it with: save -v7", "", r"\A# Created by Octave"),
    Sort("an archive", "Unpack it first.", ".zip .gz .tgz .tar .bz2 .xz .7z .rar"),
    Sort("a picture", "Only TIFF keeps a camera's counts.", ".png .jpg .jpeg .bmp .gif"),
    Sort("a NIfTI volume", "Only a QPAT case reads one. For a body, mesh it first.", ".nii .nii.gz"),
    Sort("a JSON file", "A phantom goes after --truth, and a case file is TOML.", ".json"),
    Sort("a part of a NIRFAST mesh", "Name its .node file under [mesh].", ".param .region .excoef"),
    Sort("NIRFAST's optodes", "A case names them as sources or detectors under [optodes].", ".source .meas"),
    Sort("NIRFAST's links", "A case names them as links under [optodes].", ".link"),
    Sort("NIRFAST's readings", "A fluorescence or DOT case names them as file under [data].", ".paa"),
    Sort("TOAST's optodes", "A case names them as file under [optodes].", ".qm"),
    Sort("a TOAST image", "It may be a coefficient under [optics], or go after --truth.", ".nim"),
    *(CASE, MESH, TABLE, ARRAYS, TIFF, FEM),
)


def sort_by_name(path: Path) -> Sort | None:
    ending = "".join(path.suffixes[-2:]).lower()
    suffixes = {suffix: sort for sort in _SORTS for suffix in sort.suffixes.split()}
    return suffixes.get(ending, suffixes.get(path.suffix.lower()))


def sort_of(path: Path) -> Sort | None:
    """By its content or else by its name; ``None`` if neither tells, or if it cannot be read."""
    with suppress(InputError):
        start = decode(read_bytes(path, count=8192))
        return next((s for s in _SORTS if s.sign and re.search(s.sign, start)), sort_by_name(path))
    return None


@contextmanager
def expecting(path: Path, wanted: str, *sorts: Sort) -> Iterator[None]:
    """If reading fails and the file is of none of these ``sorts``, give that as the cause instead."""
    try:
        yield
    except InputError:
        found = sort_of(path)
        if found is None or found in sorts:
            raise
        raise InputError(f"{path}: this is {found.name}, but {wanted} is wanted. {found.advice}") from None
