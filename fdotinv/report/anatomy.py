"""What places an image in the body: the borders of the regions, and a CT to draw under the slices."""

from itertools import combinations

import numpy as np

from ..geometry.arrays import MeshArrays, vertex_keys
from ..geometry.images.volume import Volume
from ..geometry.voxels import Grid

_MOST_FACETS = 200_000
_MOST_VOXELS = 3_000_000


def region_borders(mesh: MeshArrays) -> tuple[np.ndarray, np.ndarray]:
    """Points, and the facets between cells of different regions, coarsened if there are too many to draw."""
    regions, d = mesh.cell_regions, mesh.dimension
    if regions is None and mesh.vertex_regions is not None:
        regions = np.sort(mesh.vertex_regions[mesh.cells], axis=1)[:, 1]
    if regions is None or regions.min() == regions.max():
        return np.empty((0, d)), np.empty((0, d), int)
    facets = mesh.cells[:, list(combinations(range(d + 1), d))].reshape(-1, d)
    keys = vertex_keys(len(mesh.points))[facets].sum(axis=1)
    order = np.argsort(keys)
    facets = facets[order[1:][(np.diff(keys[order]) == 0) & (np.diff(regions[order // (d + 1)]) != 0)]]
    used, facets = np.unique(facets, return_inverse=True)
    points, side = mesh.points[used], mesh.spacing
    while len(facets) > _MOST_FACETS:
        _, first, box = np.unique(points // side, axis=0, return_index=True, return_inverse=True)
        points, facets = points[first], np.unique(np.sort(box.ravel()[facets], axis=1), axis=0)
        facets, side = facets[np.diff(facets, axis=1).all(axis=1)], 1.3 * side
    return points, facets


def grey_levels(mesh: MeshArrays, image: Volume) -> tuple[Grid, np.ndarray]:
    """The image round the body, as bytes, with the contrast spent on the values inside it."""
    from scipy import ndimage

    grid = Grid.of_about(mesh, _MOST_VOXELS ** (mesh.dimension / 3))
    if grid.voxel < image.sides.min():
        grid = Grid.around(mesh, float(image.sides.min()))
    values = np.nan_to_num(image.values.astype(np.float32), posinf=0, neginf=0)
    inside = image.holding(values).at(mesh.points[mesh.cells[:: len(mesh.cells) // 50_000 + 1]].mean(axis=1))
    low, high = np.percentile(inside, [2, 99.5])
    # The darkest tissue stays lighter than the air.
    low -= 0.25 * (high - low) or abs(low) or 1
    to_indices = np.linalg.inv(image.steps) * grid.voxel
    sampled = ndimage.affine_transform(
        values, to_indices, image.indices(grid.origin), grid.shape, order=1, mode="grid-constant", cval=low
    )
    return grid, np.clip((sampled - low) / (high - low), 0, 1) * 255
