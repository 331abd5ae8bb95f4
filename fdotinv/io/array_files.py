"""Named arrays from MATLAB and NumPy files. Nothing is ever unpickled."""

from __future__ import annotations

import os
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, require
from .text import MAX_FILE_BYTES, library_errors, quoted, read_bytes

ARRAY_SUFFIXES = (".mat", ".npy", ".npz")


def is_array_file(path: Path) -> bool:
    return path.suffix.lower() in ARRAY_SUFFIXES


def read_arrays(path: str | os.PathLike[str]) -> dict[str, np.ndarray]:
    """The file's arrays of numbers or text by name.

    A field of a MATLAB struct is named ``struct.field``, and the one array of a ``.npy`` file ``array``.
    """
    path = Path(path)
    start = read_bytes(path, count=520)
    with library_errors(path, "a MATLAB or NumPy file"), warnings.catch_warnings(action="ignore"):
        if start.startswith((b"\x93NUMPY", b"PK")):
            found = _numpy_variables(path, zipped=start.startswith(b"PK"))
        elif path.suffix.lower() != ".mat":
            raise InputError(f"{path}: this is not a NumPy file. Write it with numpy.save or numpy.savez.")
        elif b"\x89HDF" in (start[:4], start[512:516]):
            found = _hdf5_variables(path)
        else:
            from scipy.io import loadmat

            found = loadmat(path, appendmat=False)
        return {name: array for key, value in found.items() for name, array in _flattened(path, key, value)}


def find_array(arrays: Mapping[str, np.ndarray], *names: str) -> np.ndarray | None:
    """The first of ``names`` that is there, in any letter case, alone or as the field of a struct."""
    for name in map(str.lower, names):
        exact = [key for key in arrays if key.lower() == name]
        matches = exact or [key for key in arrays if key.lower().endswith(f".{name}")]
        if len(matches) > 1:
            raise InputError(f"Both {quoted(matches[0])} and {quoted(matches[1])} may be '{name}'. Keep one.")
        if matches:
            return arrays[matches[0]]
    return None


def real_array(source: object, name: str, array: np.ndarray) -> np.ndarray:
    if array.dtype.kind not in "iufb":
        raise InputError(f"{source}: '{name}' must hold real numbers, not {array.dtype.name}.")
    with np.errstate(all="ignore"):
        return array.astype(float)


def check_archive(path: Path, limit: int = MAX_FILE_BYTES) -> None:
    with zipfile.ZipFile(path) as archive:
        _check_unpacked(path, sum(member.file_size for member in archive.infolist()), limit)


def _check_unpacked(path: Path, size: int, limit: int = MAX_FILE_BYTES) -> None:
    if size > limit:
        raise InputError(f"{path}: it unpacks to {size / 2**30:.3g} GB, over the limit of {limit >> 30} GB.")


def _numpy_variables(path: Path, *, zipped: bool) -> dict[str, Any]:
    try:
        if not zipped:
            # Mapping the file checks the header's shape against its length before anything is allocated.
            return {"array": np.array(np.load(path, mmap_mode="r", allow_pickle=False))}
        check_archive(path)
        with np.load(path, allow_pickle=False) as archive:
            return dict(archive)
    except ValueError as error:
        if "object" not in str(error).lower():
            raise
        raise InputError(
            f"{path}: it holds pickled Python objects, which are never loaded because they can run code. "
            "Save plain arrays of numbers."
        ) from None


def _hdf5_variables(path: Path) -> dict[str, Any]:
    h5py = require("h5py", "Reading a MATLAB 7.3 file")
    datasets = {}

    def collect(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and name[0] != "#" and not (item.external or item.is_virtual):
            datasets[name.replace("/", ".")] = item

    with h5py.File(path, "r") as file:
        file.visititems(collect)
        _check_unpacked(path, sum(dataset.nbytes for dataset in datasets.values()))
        # MATLAB stores by columns, and complex numbers as pairs.
        stored = {name: np.asarray(dataset[()]).T for name, dataset in datasets.items()}
    return {
        name: array["real"] + 1j * array["imag"] if array.dtype.names == ("real", "imag") else array
        for name, array in stored.items()
    }


def _flattened(path: Path, name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    if hasattr(value, "toarray"):
        _check_unpacked(path, 8 * int(value.shape[0]) * int(value.shape[1]))
        value = value.toarray()
    if not isinstance(value, np.ndarray) or name.startswith("__"):
        return
    if value.dtype.names:
        for field in value.dtype.names:
            member = value[field]
            boxed = member.dtype == object and member.size == 1
            yield from _flattened(path, f"{name}.{field}", member.item() if boxed else member)
    elif value.dtype.kind in "iufcbU":
        yield name, value
