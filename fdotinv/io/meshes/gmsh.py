"""Gmsh's formats 2.2 and 4.1, in ASCII and binary.

meshio reads 2.2 one cell at a time, believes any count in a header, and fails on a 4.1 file in which only
some entities have a physical group. Hence this reader.
"""

import re
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ...errors import InputError, quoted
from ...geometry.arrays import MeshArrays, vertex_keys
from ...geometry.validation import check_size, unsupported_cells, whole_numbers
from ..text import decode, read_bytes
from .blocks import Block, mesh_from_blocks, vertex_indices

# Gmsh's number for a kind of cell: its name, dimension and number of nodes.
_KINDS = {
    15: ("vertex", 0, 1),
    1: ("line", 1, 2),
    8: ("line3", 1, 3),
    26: ("line4", 1, 4),
    2: ("triangle", 2, 3),
    9: ("triangle6", 2, 6),
    21: ("triangle10", 2, 10),
    3: ("quadrilateral", 2, 4),
    10: ("quadrilateral (second order)", 2, 9),
    16: ("quadrilateral (second order)", 2, 8),
    4: ("tetra", 3, 4),
    11: ("tetra10", 3, 10),
    29: ("tetra20", 3, 20),
    5: ("hexahedron", 3, 8),
    6: ("wedge (prism)", 3, 6),
    7: ("pyramid", 3, 5),
}
_MOST_GROUPS = 100  # of one entity, whose cells are listed once for each
_SECTION = re.compile(rb"\$(\w+)[ \t\r]*\n")


class _Numbers:
    """The numbers of one section, read in order. No count is believed beyond what the section holds."""

    def __init__(self, source: str, body: bytes, byte_order: str | None, size_bytes: int = 8) -> None:
        self.source = source
        self.binary = byte_order is not None
        self._types = {
            "int": f"{byte_order}i4",
            "size": f"{byte_order}i{size_bytes}",
            "real": f"{byte_order}f8",
        }
        self._body = body
        self._at = 0
        if not self.binary:
            try:
                with warnings.catch_warnings(action="error"):
                    self._values = np.fromstring(body.strip(), sep=" ")
            except (ValueError, DeprecationWarning):
                raise self.damaged("it holds text that is not a number") from None

    def damaged(self, cause: str = "it holds less than its counts promise") -> InputError:
        return InputError(f"{self.source}: {cause}. The file is cut short or damaged: save it again.")

    def records(self, count: int, *fields: tuple[str, int]) -> list[np.ndarray]:
        """``count`` records of several fields, each a type and a width; an array for each field."""
        widths = [
            width * (np.dtype(self._types[kind]).itemsize if self.binary else 1) for kind, width in fields
        ]
        stream = np.frombuffer(self._body, np.uint8) if self.binary else self._values
        end = self._at + count * sum(widths)
        if count < 0 or min(widths) < 0 or max(end, *widths) > len(stream):
            raise self.damaged()
        table, self._at = stream[self._at : end].reshape(count, sum(widths)), end
        columns = []
        for (kind, _), column in zip(fields, np.split(table, np.cumsum(widths)[:-1], axis=1), strict=True):
            if self.binary:
                column = np.ascontiguousarray(column).view(self._types[kind])
            columns.append(
                column if kind == "real" else whole_numbers(self.source, column, "tags and counts")
            )
        return columns

    def take(self, kind: str, count: int) -> list[int]:
        return self.records(count, (kind, 1))[0].ravel().tolist()

    def count(self) -> int:
        """A count of format 2.2, which is a line of text even in a binary file."""
        if not self.binary:
            return self.take("int", 1)[0]
        line = re.match(rb"\s*(\d{1,30})[ \r]*\n", self._body)
        if not line:
            raise self.damaged("it does not begin with a count")
        self._at = line.end()
        return int(line[1])

    def remaining_integers(self) -> np.ndarray:
        if self.binary:
            return np.frombuffer(self._body, self._types["int"], (len(self._body) - self._at) // 4, self._at)
        return whole_numbers(self.source, self._values[self._at :], "tags and counts")


def version_of(start: str) -> str | None:
    """That of the format, from the start of a file; ``None`` if this is not Gmsh's."""
    found = re.search(r"\$MeshFormat\s+([\d.]{1,9})\s|\A\s*\$NOD\s", start)
    return found and (found[1] or "1")


def read_mesh(path: Path, units: str) -> MeshArrays:
    raw = read_bytes(path)
    version = version_of(decode(raw[:65536])) or ""
    if not re.fullmatch(r"2(\.\d)?|4\.1", version):
        raise InputError(
            f"{path}: this is Gmsh's format {version}, and only 2.2 and 4.1 are read. "
            f"Convert it: gmsh {path.name} -save -format msh41 -o converted.msh"
        )
    header = re.search(rb"\$MeshFormat\s+(\S+)\s+1\s+([48])[ \r]*\n(\x01\0\0\0|\0\0\0\x01)", raw[:65536])
    byte_order = ("<" if header[3][0] else ">") if header else None
    sections = _sections(path, raw if header else decode(raw).encode())
    size_bytes = int(header[2]) if header else 8
    del raw

    def numbers(name: str, body: bytes | None = None) -> _Numbers:
        if name not in sections:
            raise InputError(f"{path}: there is no ${name} section. The file is cut short, or holds no mesh.")
        body = sections[name][0] if body is None else body
        return _Numbers(f"{path}, ${name}", body, byte_order, size_bytes)

    if version.startswith("2"):
        tags, points = _nodes_2(numbers("Nodes"))
        runs = list(_elements_2(numbers("Elements")))
    else:
        tags, points = _nodes_4(numbers("Nodes"))
        groups = _physical_groups(numbers("Entities")) if "Entities" in sections else {}
        if "PartitionedEntities" in sections:
            groups |= _physical_groups(numbers("PartitionedEntities"), partitioned=True)
        runs = list(_elements_4(numbers("Elements"), groups))
    point_data = {}
    for body in sections.get("NodeData", []):
        name, count, width, rest = _data_header(path, body)
        where, values = numbers("NodeData", rest).records(count, ("int", 1), ("real", width))
        rows = vertex_indices(path, tags, where.ravel())
        if width == 1 and np.all((rows >= 0) & (rows < len(points))):
            point_data[name] = np.full(len(points), np.nan)
            point_data[name][rows] = values.ravel()
    listed = re.findall(r'(?m)^ *(\d) +(\d{1,10}) +"(.*)"', decode(sections.get("PhysicalNames", [b""])[0]))
    names = {(int(dimension), int(tag)): name for dimension, tag, name in listed}
    top = max((_KINDS[run[0]][1] for run in runs), default=0)
    grouped = {_KINDS[run[0]][1] for run in runs if run[2].any()}
    blocks = [_block(path, tags, kind, runs, top, grouped) for kind in sorted({run[0] for run in runs})]
    lost = [names.pop(key) for key in list(names) if key[0] not in grouped and key[0] >= top - 1]
    mesh = mesh_from_blocks(path, points, blocks, units=units, names=names, point_data=point_data)
    if lost:
        mesh.warnings.append(
            f"{path.name} names the physical groups {quoted(', '.join(lost))} but puts no cell in them, as "
            "Gmsh does with Mesh.SaveAll in format 2.2. The names are dropped, and the labels are those of "
            "the geometry's entities. To keep the groups, save in format 4.1, or without Mesh.SaveAll."
        )
    return mesh


def _sections(path: Path, raw: bytes) -> dict[str, list[bytes]]:
    """Return the bodies of the sections by name. A name may occur several times."""
    sections: dict[str, list[bytes]] = {}
    at = 0
    while start := _SECTION.search(raw, at):
        name = start[1].decode()
        end = raw.find(b"$End" + start[1], start.end())
        if end < 0:
            raise InputError(
                f"{path}: ${name[:40]} never ends. The file is cut short: save or copy it again."
            )
        sections.setdefault(name, []).append(raw[start.end() : end])
        at = end + 4
    return sections


# Cells of one kind, with the physical group and the geometrical entity of each.
_Run = tuple[int, np.ndarray, np.ndarray, np.ndarray]
# By dimension and tag: the entity that this one is, or is a partition of, and its physical groups.
_Entities = dict[tuple[int, int], tuple[int, list[int]]]


def _nodes_in(numbers: _Numbers, kind: int) -> int:
    if kind not in _KINDS:
        raise unsupported_cells(numbers.source, f"Gmsh's type {kind} (of higher order)")
    return _KINDS[kind][2]


def _nodes_2(numbers: _Numbers) -> tuple[np.ndarray, np.ndarray]:
    count = numbers.count()
    check_size(numbers.source, vertices=count)
    tags, points = numbers.records(count, ("int", 1), ("real", 3))
    return tags.ravel(), points


def _elements_2(numbers: _Numbers) -> Iterator[_Run]:
    left = numbers.count()
    check_size(numbers.source, cells=left)
    stream, at = numbers.remaining_integers(), 0
    while left > 0:
        if at + 3 > len(stream):
            raise numbers.damaged()
        first, second, tags = stream[at : at + 3].tolist()
        # In ASCII a row is: number, kind, tag count, tags, nodes. In binary a header (kind, rows, tag count)
        # precedes rows of number, tags, nodes; Gmsh itself writes a header for every row.
        kind, rows = (first, second) if numbers.binary else (second, 1)
        width = 1 + tags + _nodes_in(numbers, kind)
        lead = 3 if numbers.binary else 2
        stride = lead + rows * width
        if tags < 0 or rows < 0 or at + stride > len(stream):
            raise numbers.damaged()
        groups = stream[at : at + (len(stream) - at) // stride * stride].reshape(-1, stride)
        groups = groups[: _alike(groups[:, 3 - lead : 3])]
        table = groups[:, lead:].reshape(-1, width)
        labels = [table[:, 1 + k] if tags > k else np.zeros(len(table), int) for k in range(2)]
        yield kind, table[:, 1 + tags :], labels[0], labels[1]
        at, left = at + groups.size, left - len(table)
    if left or at < len(stream):
        raise numbers.damaged("it holds more than its count promises")


def _alike(rows: np.ndarray) -> int:
    """How many leading rows equal the first, found in a time proportional to the answer."""
    end = 8
    while (same := (rows[:end] == rows[0]).all(axis=1)).all():
        if end >= len(rows):
            return len(rows)
        end *= 4
    return int(np.argmin(same))


def _physical_groups(numbers: _Numbers, *, partitioned: bool = False) -> _Entities:
    groups = {}
    if partitioned:
        numbers.take("int", 2 * numbers.take("size", 2)[1])  # ghosts
    for dimension, count in enumerate(numbers.take("size", 4)):
        for _ in range(count):
            (tag,) = numbers.take("int", 1)
            parent_dimension, parent = numbers.take("int", 2) if partitioned else (dimension, tag)
            if partitioned:
                numbers.take("int", *numbers.take("size", 1))
            numbers.take("real", 6 if dimension else 3)
            own = [abs(group) for group in numbers.take("int", *numbers.take("size", 1))]
            # A cut between partitions is no part of the user's geometry.
            groups[dimension, tag] = parent, (own or [0]) if parent_dimension == dimension else []
            if dimension:
                numbers.take("int", *numbers.take("size", 1))
    return groups


def _nodes_4(numbers: _Numbers) -> tuple[np.ndarray, np.ndarray]:
    blocks, total, _, _ = numbers.take("size", 4)
    check_size(numbers.source, vertices=total)
    tags, points = [np.empty(0, int)], [np.empty((0, 3))]
    for _ in range(blocks):
        dimension, _, parametric = numbers.take("int", 3)
        (count,) = numbers.take("size", 1)
        tags.append(numbers.records(count, ("size", 1))[0].ravel())
        points.append(numbers.records(count, ("real", 3), ("real", dimension if parametric else 0))[0])
    return np.concatenate(tags), np.concatenate(points)


def _elements_4(numbers: _Numbers, groups: _Entities) -> Iterator[_Run]:
    blocks, total, _, _ = numbers.take("size", 4)
    check_size(numbers.source, cells=total)
    for _ in range(blocks):
        dimension, entity, kind = numbers.take("int", 3)
        (count,) = numbers.take("size", 1)
        _, cells = numbers.records(count, ("size", 1), ("size", _nodes_in(numbers, kind)))
        entity, own = groups.get((dimension, entity), (entity, [0]))
        if len(own) > _MOST_GROUPS:
            raise InputError(
                f"{numbers.source}: an entity is in {len(own):,} groups, over the limit of {_MOST_GROUPS}."
            )
        for group in own:
            yield kind, cells, np.full(count, group), np.full(count, entity)


def _block(path: Path, tags: np.ndarray, kind: int, runs: list[_Run], top: int, grouped: set[int]) -> Block:
    """All cells of one kind, labelled by physical group or, in a dimension that has none, by entity."""
    _, *parts = zip(*(run for run in runs if run[0] == kind), strict=True)
    cells, groups, entities = map(np.concatenate, parts)
    cells = vertex_indices(path, tags, cells)
    keys = vertex_keys(len(tags)).take(cells, mode="clip").sum(axis=1)
    name, dimension, _ = _KINDS[kind]
    if dimension == top and groups.any() and np.ptp(groups) and not np.diff(np.sort(keys)).all():
        # A cell is listed once for each group that it is in. A facet keeps them all, but a cell has one
        # region, and the smallest group says most about it.
        _, group, sizes = np.unique(groups, return_inverse=True, return_counts=True)
        order = np.argsort(sizes[group], kind="stable")
        keep = np.sort(order[np.unique(keys[order], return_index=True)[1]])
        cells, groups = cells[keep], groups[keep]
    return Block(name, dimension, cells, groups if dimension in grouped else entities)


def _data_header(path: Path, body: bytes) -> tuple[str, int, int, bytes]:
    """The name, number of rows and components of a field, and the bytes of its rows."""
    try:
        lists = []
        for _ in ("strings", "reals", "integers"):
            count, body = body.split(b"\n", 1)
            *items, body = body.split(b"\n", int(count))
            lists.append(items)
        return decode(lists[0][0]).strip('"\n '), int(lists[2][2]), int(lists[2][1]), body
    except (ValueError, IndexError, OverflowError):
        raise InputError(f"{path}: the header of $NodeData is damaged. Save the file again.") from None
