"""The ``[optodes]`` table: sources, detectors, and which pairs of them are read."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, suggest
from ..geometry import layouts
from ..geometry.arrays import MM_PER_UNIT, MeshArrays
from ..geometry.optodes import Optodes
from ..geometry.surface import nearest_on_surface
from ..io import nirfast, toast
from ..io.case import Case, Section
from ..io.rows import sibling
from ..io.spelling import name_key
from ..io.tables import LENGTH_ALIASES, MAX_ROWS, Table, read_table
from ..io.text import quoted
from .optical import family_file

OPTODE_KEYS = ("sources", "detectors", "file", "links", "width", "units")
MAX_OPTODES = 100_000

PAIR_ALIASES = {
    **dict.fromkeys(("src", "sources", "source_id", "source_name", "source_index"), "source"),
    **dict.fromkeys(("det", "detectors", "detector_id", "detector_name", "detector_index"), "detector"),
}
_NAME_COLUMNS = ("name", "label", "num", "id", "source", "detector", "optode", "number", "index")
_NATIVE_SUFFIXES = {"sources": ".source", "detectors": ".meas"}
_WIDEST = 6.0  # mm: beyond this, and a tenth of the body, a width is not believed
_DEEPEST = 2.5  # mm: NIRFAST and TOAST list a source a scattering length inside


@dataclass(frozen=True)
class Listed:
    """Optodes as their file lists them, in mm, before any is moved on to the surface."""

    names: list[str]
    positions: np.ndarray
    widths: np.ndarray | None = None
    path: Path | None = None
    reach: float = 0.0  # how far from the surface the file's format expects them to be
    nirfast: nirfast.OptodeFile | None = None


@dataclass(frozen=True)
class Layout:
    """The optodes of a case.

    Attributes:
        links: The indices of each listed pair's source and detector, in the order of files of readings that
            name no pairs. An unused slot has -1. ``None`` if the case lists no pairs.
        active: For each link, a flag for each wavelength.
    """

    sources: Optodes
    detectors: Optodes
    listed: dict[str, Listed]
    links: np.ndarray | None
    active: np.ndarray | None

    @property
    def all_pairs(self) -> np.ndarray:
        shape = len(self.sources), len(self.detectors)
        if math.prod(shape) > MAX_ROWS:
            raise InputError(f"{math.prod(shape):,} pairs of optodes are over the limit of {MAX_ROWS:,}.")
        return np.indices(shape).reshape(2, -1).T

    @property
    def pairs(self) -> np.ndarray:
        """The active links, or all pairs, source by source."""
        if self.links is None or self.active is None:
            return self.all_pairs
        return self.links[self.active.any(axis=1)]

    def names_of(self, pairs: np.ndarray) -> dict[str, np.ndarray]:
        return {
            "source": np.array(self.sources.names)[pairs[:, 0]],
            "detector": np.array(self.detectors.names)[pairs[:, 1]],
        }

    def indices_of(
        self, sources: Sequence[Any], detectors: Sequence[Any], where: Callable[[int], str]
    ) -> np.ndarray:
        """The pairs that rows of names mean. ``where`` gives a row's place, for errors."""
        return np.column_stack(
            [
                optode_indices(sources, self.sources.names, "source", where),
                optode_indices(detectors, self.detectors.names, "detector", where),
            ]
        )

    def facts(self) -> dict[str, Any]:
        widths = np.unique(np.concatenate([self.sources.width, self.detectors.width]))
        return {
            "sources": len(self.sources),
            "detectors": len(self.detectors),
            "width_mm": widths[0].item() if len(widths) == 1 else widths[[0, -1]].tolist(),
        }


def optode_indices(
    labels: Sequence[Any], names: list[str], what: str, where: Callable[[int], str]
) -> np.ndarray:
    """The optode that each label names. Failing an exact match, ``7`` and ``S7`` stand for each other."""
    known = {name_key(name): index for index, name in enumerate(names)}
    prefix = re.compile(rf"^({what}|{what[0]}|src|det)[ _-]?(?=\d+$)")
    numbers = {name_key(prefix.sub("", key)): index for key, index in known.items()}
    found = {}
    for label in dict.fromkeys(labels):
        key = name_key(str(label))
        if key not in known and len(numbers) == len(known) and name_key(prefix.sub("", key)) in numbers:
            found[label] = numbers[name_key(prefix.sub("", key))]
        elif key in known:
            found[label] = known[key]
        else:
            listed = quoted(", ".join(names[:30]))
            hint = suggest(key, known) if len(known) < 1000 and not key.isdigit() else ""
            raise InputError(
                f"{where(list(labels).index(label))}: there is no {what} {quoted(label)} among the "
                f"{len(names)} {what}s, {listed}. {hint if hint.startswith('Did') else ''}".strip()
            )
    return np.array([found[label] for label in labels], dtype=int)


def load_layout(case: Case, arrays: MeshArrays) -> Layout:
    sources, listed_sources = load_optodes(case, arrays, "sources")
    detectors, listed_detectors = load_optodes(case, arrays, "detectors")
    listed = {"sources": listed_sources, "detectors": listed_detectors}
    unlinked = Layout(sources, detectors, listed, None, None)
    return Layout(sources, detectors, listed, *_links(case["optodes"], arrays, unlinked))


def load_optodes(case: Case, arrays: MeshArrays, key: str) -> tuple[Optodes, Listed]:
    """The ``sources`` or the ``detectors``, checked to lie on the surface, and how they were listed."""
    table, what = case["optodes"], key[:-1]
    unit = table.choice("units", MM_PER_UNIT, arrays.units)
    listed = _listed(table, key, arrays, MM_PER_UNIT[unit])
    place = listed.path or table.where(key)
    if len(listed.names) > MAX_OPTODES:
        raise InputError(f"{place}: {len(listed.names):,} {key} are over the limit of {MAX_OPTODES:,}.")
    seen: set[str] = set()
    for name in listed.names:
        if not name or name_key(name) in seen:
            raise InputError(f"{place}: each {what} needs a name of its own, which {quoted(name)} is not.")
        seen.add(name_key(name))
    if not np.abs(listed.positions).max() < 1e30:
        raise InputError(f"{place}: a coordinate is far too large.")
    positions = listed.positions
    if listed.reach:
        nearest = nearest_on_surface(arrays, positions)
        positions = np.where((nearest.distances <= listed.reach)[:, None], nearest.points, positions)
    width = _width(table, arrays, unit, listed)
    try:
        optodes = Optodes(positions, width=width, names=listed.names)
        moved = optodes.placed_on(arrays, what).distances
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
    if moved.max() > max(_DEEPEST, arrays.spacing):
        case.warn(
            f"The {key} were moved by up to {moved.max():.2g} mm on to the surface "
            f"({quoted(listed.names[moved.argmax()])} the most). Check that they belong to this mesh."
        )
    return optodes, listed


def _width(table: Section, arrays: MeshArrays, unit: str, listed: Listed) -> Any:
    if listed.widths is not None and ("width" not in table or listed.nirfast is None):
        return listed.widths
    if "width" not in table and listed.path and listed.path.suffix.lower() == ".qm":
        table.case.warn(
            "A .qm file does not say how wide its optodes are, so they were taken as points. "
            "State the width under [optodes]."
        )
    width = table.number("width", 0.0, minimum=0)
    if "units" not in table and width < max(arrays.diameter / 10, _WIDEST) < width * MM_PER_UNIT[unit]:
        table.case.warn(
            f"A width of {width:g} {unit} is too large for this body, so it was read as {width:g} mm. "
            f"To settle it, write width = {width / MM_PER_UNIT[unit]:g} under [optodes]."
        )
        return width
    return width * MM_PER_UNIT[unit]


def _listed(table: Section, key: str, arrays: MeshArrays, mm: float) -> Listed:
    written = table.peek(key)
    if isinstance(written, dict | list):
        positions = _pattern_positions(table, key, arrays, mm)
        return Listed([f"{key[0].upper()}{k + 1}" for k in range(len(positions))], positions)
    if key in table or "file" in table:
        path = table.path(key if key in table else "file")
        if key not in table and path.suffix.lower() != ".qm":
            raise table.error("file", "must be a TOAST .qm file. Name other files as sources and detectors.")
    elif found := family_file(table.case, _NATIVE_SUFFIXES[key]):
        path = found
        table.record(key, path.name)
    else:
        raise table.error(
            key, f'the {key} are missing. Name a table of their positions: {key} = "{key}.csv".'
        )
    if path.suffix.lower() == ".qm":
        qm = toast.read_qm(path, arrays.dimension)
        positions, external = getattr(qm, key) * mm, qm.external[key == "detectors"]
        names = [str(k + 1) for k in range(len(positions))]
        return Listed(names, positions, path=path, reach=math.inf if external else _DEEPEST)
    if path.suffix.lower() in _NATIVE_SUFFIXES.values():
        native = nirfast.read_optodes(path, arrays.dimension)
        # Whatever its fwhm, NIRFAST's profile has a deviation of 1 mm; the fwhm only cuts it off.
        widths = np.minimum(native.cut_offs * mm / 2, 1.0)
        return Listed(native.names, native.positions * mm, widths, path, _DEEPEST, native)
    return _from_table(path, arrays.dimension, mm)


def _from_table(path: Path, dimension: int, mm: float) -> Listed:
    table = read_table(path, list("xyz"[:dimension]), aliases=LENGTH_ALIASES, headerless=True)
    named_by = next((column for column in _NAME_COLUMNS if column in table), None)
    names = table.text(named_by) if named_by else [str(k + 1) for k in range(len(table))]
    axes = [
        axis for axis in "xyz" if axis in table and (axis != "z" or dimension == 3 or any(table.text("z")))
    ]
    widths = table.lengths("width", mm) if "width" in table else None
    return Listed(names, np.column_stack([table.lengths(axis, mm) for axis in axes]), widths, path)


def _pattern_positions(table: Section, key: str, arrays: MeshArrays, mm: float) -> np.ndarray:
    written = table.peek(key)
    if isinstance(written, dict) or (written and isinstance(written[0], dict)):
        return np.concatenate([_pattern(pattern, arrays, mm) for pattern in table.tables(key)])
    try:
        positions = np.array(table.value(key), dtype=float)
    except (TypeError, ValueError, OverflowError):
        positions = np.empty(0)
    if positions.shape[1:] != (arrays.dimension,):
        raise table.error(
            key, f"must be a file, a ring, a grid, or a list of rows of {arrays.dimension} numbers."
        )
    return positions * mm


def _pattern(pattern: Section, arrays: MeshArrays, mm: float) -> np.ndarray:
    def check_count(count: float) -> None:
        if count > MAX_OPTODES:
            raise pattern.error(None, f"{count:.3g} optodes are over the limit of {MAX_OPTODES:,}.")

    if "grid" in pattern:
        pattern.allow(("grid", "from", "to"))
        counts = pattern.numbers("grid", positive=True)
        if any(count % 1 for count in counts):
            raise pattern.error("grid", "must be whole numbers of optodes.")
        check_count(math.prod(counts))
        first, last = (pattern.numbers(corner, count=arrays.dimension) for corner in ("from", "to"))
        with pattern.blaming("grid"):
            return layouts.grid(first, last, [int(count) for count in counts]) * mm
    pattern.allow(("ring", "radius", "z", "start_angle") if "ring" in pattern else ("ring", "grid"))
    count = pattern.integer("ring", minimum=1)
    heights = pattern.numbers("z", [0.0]) if arrays.dimension == 3 else None
    check_count(float(count) * len(heights or [0]))
    outermost = np.linalg.norm(arrays.points[arrays.used, :2], axis=1).max()
    radius = pattern.number("radius", float(f"{outermost / mm:.9g}"), positive=True)
    return layouts.rings(radius, count, heights, start_angle=pattern.number("start_angle", 0.0)) * mm


def _links(table: Section, arrays: MeshArrays, layout: Layout) -> tuple[np.ndarray | None, np.ndarray | None]:
    path = table.path("links") if "links" in table else None
    origins = [listed.path for listed in layout.listed.values()]
    if (
        path is None
        and origins[0]
        and layout.listed["sources"].nirfast
        and layout.listed["detectors"].nirfast
    ):
        path = sibling(origins[0], ".link")
    if path is None and origins[0] and origins[0] == origins[1] and origins[0].suffix.lower() == ".qm":
        pairs = toast.read_qm(origins[0], arrays.dimension).pairs
        return pairs, np.ones((len(pairs), 1), dtype=bool)
    if path is None:
        return None, None
    if path.suffix.lower() == ".link":
        links = nirfast.read_links(path)
        active = links.active
        pairs = numbered_pairs(layout, links.numbers, active.sum(axis=1) > 0, lambda _: str(path))
    else:
        rows = read_table(path, ("source", "detector"), aliases=PAIR_ALIASES)
        pairs = layout.indices_of(rows.text("source"), rows.text("detector"), rows.where)
        active = active_rows(rows)[:, None]
    if not active.any():
        raise InputError(f"{path}: no link is active.")
    return pairs, active


def numbered_pairs(
    layout: Layout, numbers: np.ndarray, active: np.ndarray, where: Callable[[int], str]
) -> np.ndarray:
    """The pairs that NIRFAST's numbers mean, with -1 for an unused slot: an inactive row with detector 0."""
    rows = np.flatnonzero(active | (numbers[:, 1] != 0))
    pairs = np.full(numbers.shape, -1)
    sources, detectors = numbers[rows].T.tolist()
    pairs[rows] = layout.indices_of(sources, detectors, lambda row: where(rows[row]))
    return pairs


def active_rows(table: Table) -> np.ndarray:
    if "active" not in table:
        return np.ones(len(table), dtype=bool)
    flags = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
    words = [name_key(word) for word in table.text("active")]
    for row, word in enumerate(words):
        if word not in flags:
            raise InputError(f"{table.where(row)}: 'active' must be 1 or 0, not {quoted(word)}.")
    return np.array([flags[word] for word in words])
