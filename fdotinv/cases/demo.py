"""Putting a demo's files into a folder without harming what a user has made there."""

from __future__ import annotations

import hashlib
import tempfile
from collections.abc import Callable
from pathlib import Path

from ..errors import InputError
from ..io.atomic import explaining_failure, replacing
from ..parallel import on_root

_MANIFEST = ".demo-files"


def install_demo(folder: Path, write: Callable[[Path], None]) -> Path:
    """Let ``write`` fill an empty folder, on one rank, then move its files into ``folder``.

    A file that is already there is replaced only if a demo wrote it and nobody has changed it since.
    Returns the path of ``case.toml``.
    """
    on_root(lambda: _install(folder, write))
    return folder / "case.toml"


def _install(folder: Path, write: Callable[[Path], None]) -> None:
    manifest = folder / _MANIFEST
    with explaining_failure(folder), tempfile.TemporaryDirectory() as scratch:
        write(Path(scratch))
        contents = {path.name: path.read_bytes() for path in sorted(Path(scratch).iterdir())}
        digests = {hashlib.sha256(content).hexdigest() for content in contents.values()}
        digests |= set(manifest.read_text(errors="replace").split() if manifest.is_file() else ())
        for path in (folder / name for name in contents):
            if path.is_file() and hashlib.sha256(path.read_bytes()).hexdigest() not in digests:
                raise InputError(
                    f"{path} is your own or has been edited, and the demo would overwrite it. Choose another "
                    "folder with -o or, to run the case that is there, use: fdotinv reconstruct"
                )
        for name, content in {_MANIFEST: "\n".join(sorted(digests)).encode(), **contents}.items():
            with replacing(folder / name) as temporary:
                temporary.write_bytes(content)
