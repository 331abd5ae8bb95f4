"""The pixels of a stack of images that serve as readings, singly or in tiles."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from ..errors import InputError
from .arrays import MeshArrays
from .camera import MAX_PIXELS, STEEPEST, Camera
from .voxels import bounds


@dataclass(frozen=True, eq=False)
class Pixels:
    """An image for each source. The pixels that are kept are in the order of the stack.

    Attributes:
        kept: A mask by source, row and column.
        means: A row for each kept pixel, which takes vertex values in the file's order to their mean over it.
        reading: For each kept pixel, the reading to which it belongs. Those of one image are consecutive.
    """

    kept: np.ndarray
    means: sparse.csr_matrix
    reading: np.ndarray

    @classmethod
    def seen_by(cls, cameras: Camera | Sequence[Camera], arrays: MeshArrays, sources: int) -> Pixels:
        """All those that see the body squarely. One camera takes the image of every source."""
        views = one_for_each_source(cameras, sources)
        looks = {view: view.look_at(arrays) for view in set(views)}
        masks, means = zip(*(looks[view] for view in views), strict=True)
        for number, mask in enumerate(masks, 1):
            if not mask.any():
                low, high = (np.round(corner, 2).tolist() for corner in bounds(arrays))
                raise InputError(
                    f"No pixel of image {number} lies wholly on the body within {STEEPEST:g} degrees of its "
                    f"normal. The body spans {low} to {high} mm. Check the camera's centre and pixel_size."
                )
        stacked = sparse.vstack(means, format="csr")
        return cls(np.array(masks), stacked, np.arange(stacked.shape[0]))

    @property
    def count(self) -> int:
        return int(self.reading.max()) + 1

    @property
    def source(self) -> np.ndarray:
        """For each kept pixel, the index of its source."""
        return np.repeat(np.arange(len(self.kept)), self.kept.reshape(len(self.kept), -1).sum(axis=1))

    def only(self, wanted: Any) -> Pixels:
        """Those single pixels that a mask, of the stack or of one image, holds too."""
        wanted = np.asarray(wanted)
        if wanted.dtype != bool or wanted.shape not in (self.kept.shape, self.kept.shape[1:]):
            raise InputError(
                f"With a camera, pairs must be a boolean mask of the pixels, of shape {self.kept.shape} or "
                f"{self.kept.shape[1:]}, not {wanted.dtype} of shape {wanted.shape}."
            )
        rows = np.flatnonzero(np.broadcast_to(wanted, self.kept.shape)[self.kept])
        if not len(rows):
            raise InputError("The mask in pairs leaves no pixel that sees the body.")
        return Pixels(self.kept & wanted, self.means[rows], np.arange(len(rows)))

    def tiled(self, patterns: Any) -> Pixels:
        """With each image cut into so many compact tiles of equally many pixels."""
        if isinstance(patterns, bool) or not isinstance(patterns, int | np.integer) or patterns < 1:
            raise InputError(f"patterns must be a whole number of at least 1, not {patterns!r:.60}.")
        readings, count = [], 0
        for mask in self.kept:
            places = np.argwhere(mask)
            readings.append(np.empty(len(places), dtype=int))
            for tile in _tiles(places, np.arange(len(places)), min(int(patterns), len(places))):
                readings[-1][tile] = count
                count += 1
        return replace(self, reading=np.concatenate(readings))

    def carried(self, source: MeshArrays, target: MeshArrays) -> Pixels:
        """The same readings on another mesh of the body, whose outline would keep other pixels."""
        from .transfer import interpolation_matrix

        seen = np.flatnonzero(self.means.getnnz(axis=0))
        return replace(self, means=self.means[:, seen] @ interpolation_matrix(target, source.points[seen]))

    def sums(self, values: np.ndarray) -> np.ndarray:
        """For each reading, the sum of a value for each of its pixels."""
        return np.bincount(self.reading, values)


def one_for_each_source(cameras: Camera | Sequence[Camera], sources: int) -> list[Camera]:
    views = list(cameras) if isinstance(cameras, Sequence | np.ndarray) else [cameras]
    if not views or not all(isinstance(view, Camera) for view in views):
        raise InputError("detectors must be Optodes, a Camera, or a list with a Camera for each source.")
    if len(views) not in (1, sources):
        raise InputError(
            f"There are {len(views)} views for {sources} sources. Give one camera for all, or one for each; "
            "list a source again if several cameras see it."
        )
    if len(shapes := {view.shape for view in views}) > 1:
        raise InputError(f"All the images must have one shape, not {' and '.join(map(str, sorted(shapes)))}.")
    if sources * math.prod(views[0].shape) > MAX_PIXELS:
        raise InputError(
            f"{sources} images of shape {views[0].shape} are over the limit of {MAX_PIXELS:,} pixels in all. "
            "Crop or bin them: pixels far smaller than the mesh's cells add no detail."
        )
    return views * (sources // len(views))


def _tiles(places: np.ndarray, members: np.ndarray, count: int) -> list[np.ndarray]:
    """Halve the longer side, again and again."""
    if count <= 1:
        return [members] * count
    own = places[members]
    ordered = members[np.argsort(own[:, np.ptp(own, axis=0).argmax()], kind="stable")]
    first = count // 2
    cut = len(members) * first // count
    return _tiles(places, ordered[:cut], first) + _tiles(places, ordered[cut:], count - first)
