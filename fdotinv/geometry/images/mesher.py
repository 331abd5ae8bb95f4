"""Tetrahedra or triangles for an image of labels.

Points on the labels' borders, with a lattice between them, have a Delaunay mesh that follows those borders.
No surface has to be recovered, so no segmentation is too rough. Gmsh then removes the slivers.
"""

import math
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.spatial import Delaunay

from ...errors import InputError, require
from ..arrays import MeshArrays, facet_keys
from ..gmsh_model import gmsh_model, points_and_cells
from ..neighbours import component_labels, point_tree
from ..smoothing import volume_gradients
from ..validation import checked_mesh
from .borders import LATTICE, STEP, SmoothLabels
from .polish import moved, opened, sharpest_angles, towards_volumes
from .regions import LabelAt, cell_labels
from .volume import Volume, box_around

MAX_IMAGE_VERTICES = 2_000_000

_MOST_GRID_POINTS = 2**29
_GOOD_ANGLE, _FAIR_ANGLE = 15.0, 10.0  # degrees; the skin gives way only for the second
_NUDGE = 0.15  # how far a vertex may leave its border at a time
_WORST_BODY = 0.1  # the error in the body's volume at which a mesh is of no use
_REACH = 1.2  # no point inside the mesh is so far from every vertex: the lattice's own holes have 0.64


class Lost(NamedTuple):
    """The ``share`` of the body that a mesh lacks, and the ``place`` in it that is farthest from the mesh."""

    share: float
    place: str


def suitable_size(labels: Volume) -> float:
    """One that gives a mesh on which a reconstruction takes a minute or less."""
    d = labels.values.ndim
    return float(
        f"{(np.count_nonzero(labels.values) * labels.voxel_volume / {2: 4e3, 3: 15e3}[d]) ** (1 / d):.2g}"
    )


def check_cell_size(labels: Volume, size: float) -> None:
    d, body = labels.values.ndim, np.count_nonzero(labels.values) * labels.voxel_volume
    least = max(
        (2 * body / math.prod(LATTICE[d]) / MAX_IMAGE_VERTICES) ** (1 / d),
        (labels.values.size * labels.voxel_volume / _MOST_GRID_POINTS) ** (1 / d) / STEP,
    )
    if size < least:
        raise InputError(
            f"a size of {size:g} mm is too small for a body of {body:.4g} {labels.unit}: the mesh would pass "
            f"the limit of {MAX_IMAGE_VERTICES:,} vertices. Choose {1.05 * least:.2g} or more, or crop it."
        )
    if size > body ** (1 / d) / 2:
        raise _too_large(labels, size)


def mesh_labels(labels: Volume, size: float) -> tuple[MeshArrays, Lost]:
    """Make a mesh with edges of about ``size``, in the image's coordinates, and say what it lacks.

    The labels must form one body.
    """
    check_cell_size(labels, size)
    if labels.values.ndim == 3:
        require("gmsh", "Meshing an image")
    labels = _with_room(labels, size)
    present = np.union1d([0], labels.values).astype(labels.values.dtype)
    numbered = np.ascontiguousarray(present.searchsorted(labels.values), np.min_scalar_type(len(present)))
    # The work is done along the image's own axes, so that it is the same however the image is turned.
    sides = labels.sides / size
    image = Volume(numbered, np.diag(sides), sides / 2)
    targets = np.bincount(numbered.ravel()) * image.voxel_volume * (present > 0)

    smooth = SmoothLabels.of(image)
    if not smooth.labels.values.any():
        raise _too_large(labels, size)
    points, on_skin = smooth.vertices()
    cells = _body_cells(smooth, points, on_skin)
    if not len(cells):
        raise _too_large(labels, size)
    used, cells = np.unique(cells, return_inverse=True)
    points, whole = points[used], targets.sum()
    # What is lost must not count in the targets, or the rest would swell to make up for it.
    strides = np.ceil(STEP / sides).astype(int)
    voxels = np.argwhere(numbered[tuple(slice(None, None, stride) for stride in strides)]) * strides
    gaps = point_tree(points).query((voxels + 0.5) * sides)[0]
    found, missed = (
        np.bincount(numbered[tuple(voxels.T)], part, len(targets)) for part in (None, gaps > _REACH)
    )
    targets *= 1 - missed / found.clip(1)
    if volume_gradients(points[cells])[0].sum() < max((1 - 2 * _WORST_BODY) * targets.sum(), whole / 3):
        raise _too_large(labels, size)
    points, cells = _without_slivers(points, cells) if len(sides) == 3 else (points, cells)
    # Voxels show a thin part more truly than the smooth labels do, unless they are the coarser of the two.
    points, regions = _fitted(points, cells, image.at if sides.max() <= STEP else smooth.at, targets)

    points = labels.origin + (points / sides - 0.5) @ labels.steps.T
    if np.linalg.det(labels.steps) < 0:
        cells[:, :2] = cells[:, 1::-1]
    mesh = checked_mesh(points, cells, cell_regions=present[regions])
    if (
        abs(mesh.cell_volumes.sum() / labels.voxel_volume * image.voxel_volume / targets.sum() - 1)
        > _WORST_BODY
    ):
        raise _too_large(labels, size)
    place = ", ".join(f"{x:.4g}" for x in labels.origin + labels.steps @ voxels[gaps.argmax()])
    return mesh, Lost(missed.sum() / found.sum(), f"({place})")


def _with_room(labels: Volume, size: float) -> Volume:
    """With air as far as the smoothing reaches, except where a face of the image cuts the body."""
    widths = [
        [0 if labels.values.take(end, axis).any() else math.ceil(max(size / side, 4)) for end in (0, -1)]
        for axis, side in enumerate(labels.sides)
    ]
    origin = labels.origin - labels.steps @ [before for before, _ in widths]
    return Volume(np.pad(labels.values, widths), labels.steps, origin)


def _too_large(labels: Volume, size: float) -> InputError:
    counts = labels.values[box_around(labels.values > 0)].shape
    extents = " x ".join(f"{length:.3g}" for length in labels.sides * counts)
    return InputError(
        f"cells of {size:g} mm are too large for this body, which lies within {extents} mm, or much of it is "
        "only a voxel thick. Choose a smaller size, and check the units."
    )


def _body_cells(smooth: SmoothLabels, points: np.ndarray, on_skin: int) -> np.ndarray:
    """The Delaunay cells inside the skin, turned the right way. The first points are ``on_skin``."""
    extents = smooth.labels.sides * smooth.depth.shape
    far = np.array(list(product((-1, 2), repeat=len(extents)))) * extents.max()  # or a cut would be the hull
    cells = Delaunay(np.concatenate([points, far])).simplices
    cells = cells[cells.max(axis=1) < len(points)]
    corners = points[cells]
    volumes, gradients = volume_gradients(corners)
    cells[volumes < 0, :2] = cells[volumes < 0, 1::-1]
    # By its circumcentre a cell of the skin's points lies clearly on one side, which keeps the skin smooth.
    outer = (cells.max(axis=1) < on_skin) & (volumes != 0)
    centres, squares = corners.mean(axis=1), np.square(corners[outer] - corners[outer, :1]).sum(axis=2)
    centres[outer] = (
        corners[outer, 0] + np.einsum("ck,cka->ca", squares / volumes[outer, None], gradients[outer]) / 2
    )
    inside = smooth.inside(centres)
    flat = outer & inside
    flat[flat] = np.abs(sharpest_angles(corners[flat])) < _GOOD_ANGLE
    return _one_body(cells[inside], flat[inside])


def _one_body(cells: np.ndarray, flat: np.ndarray) -> np.ndarray:
    """The largest set of cells that faces join, without the ``flat`` ones that lie loose on it."""
    if not len(cells):
        return cells
    facets = facet_keys(cells).ravel()
    order = np.argsort(facets)
    shared = np.flatnonzero(np.diff(facets[order]) == 0)
    pairs = np.stack([order[shared], order[shared + 1]]) // cells.shape[1]
    while (loose := flat & (np.bincount(pairs.ravel(), minlength=len(cells)) < cells.shape[1] - 1)).any():
        pairs, flat = pairs[:, ~loose[pairs].any(axis=0)], flat & ~loose
    parts = component_labels(len(cells), *pairs)
    return cells[parts == np.bincount(parts).argmax()]


def _without_slivers(points: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Gmsh swaps the edges of poor cells and moves their corners, and leaves the skin alone."""
    skin = MeshArrays(points, cells).boundary_facets
    outer = np.unique(skin)
    with gmsh_model("Meshing an image", {"Mesh.OptimizeThreshold": 0.3}) as model:
        surface = model.addDiscreteEntity(2)
        body = model.addDiscreteEntity(3, boundary=[surface])
        for dimension, entity, own in ((2, surface, outer), (3, body, np.setdiff1d(cells, outer))):
            model.mesh.addNodes(dimension, entity, own + 1, points[own].ravel())
        model.mesh.addElementsByType(surface, 2, [], skin.ravel() + 1)
        model.mesh.addElementsByType(body, 4, [], cells.ravel() + 1)
        model.mesh.optimize(force=True)
        return points_and_cells(model, 3)


def _fitted(
    points: np.ndarray, cells: np.ndarray, label_at: LabelAt, targets: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Points at which no cell is flat and the volumes are the ``targets``, and the cells' labels."""
    inner = np.ones(len(points), bool)
    inner[MeshArrays(points, cells).boundary_facets] = False
    moves = towards_volumes(points, cells, np.zeros(len(cells), int), targets.sum(keepdims=True), ~inner)
    points = moved(points, cells, moves, _NUDGE, _GOOD_ANGLE)
    points = opened(points, cells, inner, _GOOD_ANGLE, _NUDGE)
    points = opened(points, cells, np.ones_like(inner), _FAIR_ANGLE, _NUDGE)
    regions = cell_labels(points[cells], volume_gradients(points[cells])[0], label_at, targets)
    for _ in range(2 if len(targets) > 2 else 0):
        points = moved(
            points, cells, towards_volumes(points, cells, regions, targets, inner), _NUDGE, _GOOD_ANGLE
        )
    return points, regions
