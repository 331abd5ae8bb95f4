"""The pixels of a stack of images that serve as readings, singly or in tiles."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from ..errors import InputError
from ..runtime.memory import available_bytes
from .arrays import MeshArrays
from .camera import MAX_PIXELS, STEEPEST, Camera
from .voxels import bounds

MOST_TILES = 256  # of a view: up to this, a stored field for each is cheaper than solves in every product
_FEWEST_TILES = 16
_TILE_SIDE = 2.0  # transport lengths, over which diffuse light has no detail
_PIXEL_BYTES = 150  # a pixel beside the body takes about 60, and one on it about 300
_BY_PIXEL = ("means", "cosines", "depths", "offsets", "areas", "smooth", "weights")


@dataclass(frozen=True, eq=False)
class Pixels:
    """The pixels that are kept, view by view.

    A *view* is what one image shows of the body, directly or in one mirror. With one camera and no mirror,
    views, images and sources are numbered alike. From ``means`` on, arrays have a row for each kept pixel.
    A place that is seen in a mirror has the depth and the offsets of its reflection.

    Attributes:
        kept: A mask by view, row and column.
        images: For each view, the index of its image in the stack.
        viewpoints: For each view, the first view by the same camera and mirror, which sees the same places.
        means: Takes vertex values in the file's order to their mean over the pixel.
        cosines: Between the skin's normal and the ray to the camera.
        depths: In mm along the camera's direction, beyond the plane through its centre.
        offsets: In mm from the optical axis, along each of the image's indices.
        areas: Of the skin that the pixel sees.
        smooth: Whether its camera states that the skin is smooth.
        weights: What the pixel reads of a unit exitance, by the skin's angular law and the exposure.
        reading: The reading to which it belongs. Those of one view are consecutive.
        cameras: For each camera, a place at which to draw it.
        faults: The ``ChannelFault`` of each view that lost pixels as its image was read.
    """

    kept: np.ndarray
    images: np.ndarray
    viewpoints: np.ndarray
    means: sparse.csr_matrix
    cosines: np.ndarray
    depths: np.ndarray
    offsets: np.ndarray
    areas: np.ndarray
    smooth: np.ndarray
    weights: np.ndarray
    reading: np.ndarray
    cameras: np.ndarray
    faults: tuple[Any, ...] = ()

    @classmethod
    def seen_by(cls, cameras: Camera | Sequence[Camera], arrays: MeshArrays, sources: int) -> "Pixels":
        """Keep all those that see the body squarely."""
        cameras = one_for_each_image(cameras, sources)
        looks, views = {camera: camera.look_at(arrays) for camera in set(cameras)}, []
        images: list[tuple[int, int]] = []
        firsts: dict[tuple[Camera, int], int] = {}
        for image, camera in enumerate(cameras):
            for mirror, view in enumerate(looks[camera]):
                if not view.seen.any():
                    low, high = (np.round(corner, 2).tolist() for corner in bounds(arrays))
                    where = f"'s reflection in mirror {mirror}" if mirror else ""
                    raise InputError(
                        f"No pixel of image {image + 1} lies wholly on the body{where} within {STEEPEST:g} "
                        f"degrees of its normal. The body spans {low} to {high} mm. Check the camera's "
                        f"{'mirrors, ' * bool(mirror)}centre and pixel_size."
                    )
                views.append((*view, np.full(len(view.cosines), camera.skin == "smooth")))
                images.append((image, firsts.setdefault((camera, mirror), len(images))))
        masks, means, *by_pixel = zip(*views, strict=True)
        stacked = sparse.vstack(means, format="csr")
        rest: list[Any] = [
            *np.transpose(images),
            stacked,
            *map(np.concatenate, by_pixel),
            np.ones(stacked.shape[0]),
            np.arange(stacked.shape[0]),
            np.array([camera.outline(arrays)[0] for camera in dict.fromkeys(cameras)]),
        ]
        return cls(np.array(masks), *rest)

    @property
    def shape(self) -> tuple[int, ...]:
        """Return the shape of the stack of images."""
        return int(self.images[-1]) + 1, *self.kept.shape[1:]

    @property
    def places(self) -> tuple[Any, ...]:
        """Return the index of the kept pixels in the stack of images."""
        view, *within = np.nonzero(self.kept)
        return self.images[view], *within

    @property
    def count(self) -> int:
        return int(self.reading.max()) + 1

    @property
    def source(self) -> np.ndarray:
        """For each kept pixel, the index of its view, which an instrument gives a source of its own."""
        return np.repeat(np.arange(len(self.kept)), self.kept.reshape(len(self.kept), -1).sum(axis=1))

    def only(self, wanted: Any) -> "Pixels":
        """Those single pixels that a mask, of the stack or of one image, holds too."""
        wanted = np.asarray(wanted)
        if wanted.dtype != bool or wanted.shape not in (self.shape, self.shape[1:]):
            raise InputError(
                f"With a camera, pairs must be a boolean mask of the pixels, of shape {self.shape} or "
                f"{self.shape[1:]}, not {wanted.dtype} of shape {wanted.shape}."
            )
        wanted = np.broadcast_to(wanted, self.shape)[self.images]
        rows = np.flatnonzero(wanted[self.kept])
        if not len(rows):
            raise InputError("The mask in pairs leaves no pixel that sees the body.")
        by_pixel = {name: getattr(self, name)[rows] for name in _BY_PIXEL}
        return replace(self, kept=self.kept & wanted, reading=np.arange(len(rows)), **by_pixel)

    def tiled(self, patterns: Any, *, alike: bool = False) -> "Pixels":
        """Cut each view into so many compact tiles of about equally many pixels.

        If they are cut ``alike``, the views from one viewpoint have the same tiles, less any pixels that they
        lack, and so many only on average. One adjoint field then serves a tile in all of them.
        """
        if isinstance(patterns, bool) or not isinstance(patterns, int | np.integer) or patterns < 1:
            raise InputError(
                f"patterns must be a whole number of at least 1, or 'auto', not {patterns!r:.60}."
            )
        counts = np.full(len(self.kept), min(patterns, self.kept.size))
        return self._cut(counts, self.viewpoints if alike else np.arange(len(counts)))

    def tiled_for(self, musp: float, arrays: MeshArrays) -> "Pixels":
        """Cut the views alike, into tiles as small as the light's detail at this scattering, or the cells."""
        side = max(_TILE_SIDE / musp, arrays.spacing)
        areas = np.bincount(self.source, self.areas, len(self.kept))
        counts = np.rint(areas / side ** (arrays.dimension - 1)).clip(_FEWEST_TILES, MOST_TILES)
        return self._cut(counts, self.viewpoints)

    def _cut(self, counts: np.ndarray, groups: np.ndarray) -> "Pixels":
        """Cut all that the views of a group keep, into tiles of the size that their ``counts`` imply."""
        tiles = np.zeros(self.kept.shape, dtype=int)
        for group in np.unique(groups):
            masks = self.kept[groups == group]
            places = np.argwhere(masks.any(axis=0))
            count = round(len(places) * min(counts[groups == group].sum() / max(masks.sum(), 1), 1))
            for number, tile in enumerate(_tiles(places, np.arange(len(places)), count)):
                tiles[group, *places[tile].T] = number
        keys = self.source * tiles[0].size + tiles[groups][self.kept]
        return replace(self, reading=np.unique(keys, return_inverse=True)[1])

    def same_bins(self, bins: np.ndarray, live: np.ndarray | bool) -> tuple[np.ndarray, np.ndarray]:
        """Find the ``bins`` whose ``live`` pixels are the same and have the same viewpoint.

        Return the first bin of each kind, and each bin's kind. A sum of random keys stands for the pixels.
        """
        keys = np.random.default_rng(0).integers(2**63, size=self.kept.shape)[self.viewpoints][self.kept]
        sums = np.zeros(bins.max() + 1, dtype=np.int64)
        np.add.at(sums, bins, keys * live)
        return np.unique(sums, return_index=True, return_inverse=True)[1:]

    def carried(self, source: MeshArrays, target: MeshArrays) -> "Pixels":
        """The same readings on another mesh of the body, whose outline would keep other pixels."""
        from .transfer import interpolation_matrix

        seen = np.flatnonzero(self.means.getnnz(axis=0))
        return replace(self, means=self.means[:, seen] @ interpolation_matrix(target, source.points[seen]))

    def sums(self, values: np.ndarray) -> np.ndarray:
        """For each reading, the sum of a value for each of its pixels."""
        return np.bincount(self.reading, values)


def one_for_each_image(cameras: Camera | Sequence[Camera], sources: int) -> list[Camera]:
    """Return the camera of each image. The images go through the sources once, or several times."""
    views = list(cameras) if isinstance(cameras, Sequence | np.ndarray) else [cameras]
    if not views or not all(isinstance(view, Camera) for view in views):
        raise InputError("detectors must be Optodes, a Camera, or a list with a Camera for each source.")
    if len(views) == 1 or all(view.every_source for view in views):
        views = [view for view in views for _ in range(sources)]
    elif len(views) % sources or any(view.every_source for view in views):
        raise InputError(
            f"There are {len(views)} views for {sources} sources. Give one camera for all, or one for each; "
            "if each camera sees every source, set every_source for all of them."
        )
    if len(shapes := {view.shape for view in views}) > 1:
        raise InputError(f"All the images must have one shape, not {' and '.join(map(str, sorted(shapes)))}.")
    check_pixel_count(len(views) * math.prod(views[0].shape))
    return views


def check_pixel_count(count: int) -> None:
    """Refuse a scan whose images together are over the limit, or would exhaust the memory."""
    if count > (most := int(min(MAX_PIXELS, max(available_bytes(), 1e9) / _PIXEL_BYTES))):
        raise InputError(
            f"The images have {count:,} pixels in all, over the limit of {most:,} pixels"
            f"{' that the free memory sets' * (most < MAX_PIXELS)}. Crop or bin them: pixels far smaller "
            "than the mesh's cells add no detail."
        )


def _tiles(places: np.ndarray, members: np.ndarray, count: int) -> list[np.ndarray]:
    """Halve the longer side, again and again. No tile is to span a hole, such as a saturated spot."""
    if count <= 1:
        return [members] * count
    own = places[members]
    along = own[:, np.ptp(own, axis=0).argmax()]
    ordered, gaps = members[np.argsort(along, kind="stable")], np.diff(np.sort(along)) - 1
    first = count // 2
    cut = len(members) * first // count
    if gaps.max() >= (len(members) / count) ** (1 / places.shape[1]) / 2:
        cut = int(gaps.argmax()) + 1
        first = min(max(round(count * cut / len(members)), 1), count - 1)
    return _tiles(places, ordered[:cut], first) + _tiles(places, ordered[cut:], count - first)
