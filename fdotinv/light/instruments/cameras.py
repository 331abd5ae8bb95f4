"""Cameras as detectors: each source has a view of its own, whose pixels read the exitance that they see."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ...engine.problem.findings import ChannelFault
from ...engine.problem.readings import Channels
from ...errors import InputError
from ...fem.domain import Domain
from ...geometry.optodes import Optodes
from ...geometry.pixels import Pixels
from ...noise import Noise
from ..fresnel import radiance_law
from .instrument import Instrument
from .readout import MOST_STORED_DETECTORS, ImageReadout, Readout
from .views import on_ceiling, view_faults

_CALIBRATION_BINS = 800  # of all the views together, each of which costs a solve
_FEWEST_BINS, _MOST_BINS = 16, 64  # of one view, in a calibration
_BEAM_REACH = 2.0  # transport lengths beyond a beam's width
_USUAL_DISTANCE = 200.0  # mm, from a small-animal imager's lens to its stage
_MAGNIFICATION_STD = 0.02  # how well a pixel's size at the body is known
_BIN_PRECISION = 0.01  # of a bin's reading: about what a fair mesh cannot fit


class Cameras(Instrument):
    """Sources, each with a view of the body. The samples are the ``pixels`` that are kept.

    A source that has several views is listed once for each, as ``view_sources`` does it.
    """

    suspects = "the camera's direction, up and angles, and that the images are in order and not mirrored"

    def __init__(self, domain: Domain, sources: Optodes, pixels: Pixels) -> None:
        super().__init__(domain, sources)
        self.pixels, self.mounts = pixels, pixels.viewpoints

    @cached_property
    def readout(self) -> Readout:
        """Build the map from the exitance to the sum over each bin of pixels."""
        return self._readout(self.pixels.reading)

    def _readout(self, bins: np.ndarray, live: np.ndarray | bool = True) -> Readout:
        """Sum the ``live`` pixels of each bin. Bins of the same pixels are one detector, if that pays."""
        pixels, space = self.pixels, self.domain.vectors
        members = sparse.csr_matrix((pixels.weights * live, (bins, np.arange(len(bins)))))
        source = np.empty(members.shape[0], dtype=int)
        source[bins] = pixels.source
        first, detector = pixels.same_bins(bins, live)
        if len(first) > min(len(source) / 2, MOST_STORED_DETECTORS):
            profiles = (members @ pixels.means)[:, self.domain.file_index].T
            pairs = np.column_stack([source, np.arange(len(source))])
            return ImageReadout(profiles, pairs, len(self.sources), space)
        profiles, totals = (
            (members[first] @ pixels.means)[:, self.domain.file_index].T,
            np.ravel(members.sum(axis=1)),
        )
        gains = totals / totals[first][detector].clip(1e-300)
        return Readout(profiles, np.column_stack([source, detector]), len(self.sources), space, gains)

    def for_calibration(self, live: np.ndarray) -> tuple[Readout, np.ndarray]:
        """Bin each view so coarsely that a field can be solved for each bin."""
        return self._readout(self._calibration_bins, live), self._calibration_bins

    @cached_property
    def _calibration_bins(self) -> np.ndarray:
        count = int(np.clip(_CALIBRATION_BINS // len(self.sources), _FEWEST_BINS, _MOST_BINS))
        return self.pixels.tiled(count, alike=True).reading

    def channels(self, pairs: np.ndarray) -> list[Channels]:
        """Return the views, which have the names of their sources."""
        return [Channels("view", self.sources.names, pairs[:, 0])]

    def labels(self) -> dict[str, np.ndarray]:
        """Name each reading by its source, and by the pixel nearest the middle of its bin."""
        _, *places = np.nonzero(self.pixels.kept)
        middles = [np.rint(self._means(place)).astype(int) for place in places]
        return {
            "source": np.array(self.sources.names)[self.readout.pairs[:, 0]],
            **dict(zip(("row", "column")[-len(middles) :], middles, strict=True)),
        }

    def distances(self) -> np.ndarray:
        """Return each reading's distance from its source to the skin that it sees."""
        return self._means(self._pixel_distances())

    def _pixel_distances(self) -> np.ndarray:
        offsets = self.pixels.means @ self.domain.arrays.points - self.entries.points[self.pixels.source]
        return np.linalg.norm(offsets, axis=1)

    def samples(self, values: Any, what: str) -> np.ndarray:
        """Select the kept pixels from a stack of images. They may also be given as they are."""
        images, shape = np.asarray(values), self.pixels.shape
        if images.ndim in (1, 2) and images.shape[-1] == len(self.pixels.reading) and images.shape != shape:
            return images.astype(float)
        if shape not in (images.shape, images.shape[1:]) or images.dtype.kind not in "iuf":
            raise InputError(
                f"'{what}' must be real numbers of shape {shape}, by source and pixel, with frames "
                f"first if there are several. They are {images.dtype} of shape {images.shape}."
            )
        return images[(..., *self.pixels.places)].astype(float)

    def screened(self, data: Any, musp: float) -> tuple[Any, tuple[ChannelFault, ...]]:
        """Put NaN in the saturated pixels of any stacks in ``data``, and list the views at fault.

        So too where a camera sees the beam itself, whose light at this ``musp`` is not yet diffuse.
        """
        pixels, ceilings = self.pixels, np.zeros(len(self.pixels.reading))
        on_beam, reach = np.zeros(pixels.shape, dtype=bool), self.sources.width + _BEAM_REACH / musp
        on_beam[pixels.places] = self._pixel_distances() < reach[pixels.source]
        for name in ("excitation", "emission") if isinstance(data, Mapping) else ():
            stack = np.asarray(data.get(name))
            if stack.shape[-len(pixels.shape) :] == pixels.shape and stack.dtype.kind in "iuf":
                clipped = on_ceiling(stack, len(pixels.shape) - 1)
                counts = np.atleast_2d(self.samples(np.where(clipped, stack, 0), name))
                ceilings = np.maximum(ceilings, counts.max(axis=0))
                data = {**data, name: np.where(clipped | on_beam, np.nan, stack)}
        dark = np.zeros(len(ceilings), dtype=bool)  # dead views are left to the screening
        return data, pixels.faults + view_faults(self.sources.names, pixels, ~dark, dark, ceilings)

    def to_images(self, readings: Any) -> np.ndarray:
        """Give each pixel the reading of its bin, and NaN to those that are not kept."""
        pixels = self.pixels
        if np.shape(readings) != (pixels.count,):
            raise InputError(f"The model has {pixels.count} readings, not the shape {np.shape(readings)}.")
        images = np.full(pixels.shape, np.nan)
        images[pixels.places] = np.asarray(readings)[pixels.reading]
        return images

    def read_samples(self, exitance: np.ndarray) -> np.ndarray:
        """Return what each kept pixel reads, whether or not they are binned."""
        return self._readout(np.arange(len(self.pixels.reading))).read(exitance)

    def sums(self, samples: np.ndarray) -> np.ndarray:
        """Add up the pixels of each bin, in each frame."""
        return np.apply_along_axis(self.pixels.sums, -1, samples)

    def _means(self, samples: np.ndarray) -> np.ndarray:
        return self.sums(samples) / np.bincount(self.pixels.reading)

    def binned_ratios(
        self, ratios: np.ndarray, noise: Noise | None, excitation: np.ndarray
    ) -> tuple[np.ndarray, Noise | None]:
        """Average the pixels' Born ratios over each bin, weighted by their ``excitation``.

        That is the ratio of the bin's sums. Bins do not overlap, so their errors are independent if those of
        the pixels are.
        """
        if noise is not None and np.shape(noise.absolute) not in ((), ratios.shape, ratios.shape[-1:]):
            raise InputError("The noise's absolute deviations must have as many frames as the images.")
        if self.pixels.count == len(self.pixels.reading):
            return ratios, noise
        totals = self.sums(excitation)[self.pixels.reading]
        weights = np.divide(excitation, totals, out=np.zeros(len(totals)), where=totals > 0)
        readings = self.sums(weights * ratios)
        if noise is None:
            return readings, None
        pixel_std = np.hypot(np.nan_to_num(noise.relative * ratios, posinf=0, neginf=0), noise.absolute)
        std = np.sqrt(self.sums((weights * pixel_std) ** 2))
        if noise.model_error is None:
            # Averaging removes noise but not the mesh's error, and fitting that would ruin the image.
            unaveraged = self.sums(np.abs(weights) * pixel_std)
            std = np.maximum(std, np.fmin(unaveraged, _BIN_PRECISION * np.abs(readings)))
        return readings, replace(noise, relative=0.0, absolute=std)

    def moved(self, sources: np.ndarray, detectors: np.ndarray) -> "Cameras":
        """Slide each source along the skin, and pan each view along its image's axes."""
        pixels = panned(self.pixels, self.domain, detectors[self.pixels.source])
        moved = Cameras(self.domain, self._slid(self.sources, self.entries, sources), pixels)
        moved._calibration_bins = self._calibration_bins  # the same, and dear to cut in each step of a fit
        return moved

    def with_lens_errors(self) -> dict[str, Instrument]:
        """Add the perspective of a near lens, an error of the pixels' size, and Fresnel's law at the skin."""
        pixels = self.pixels
        changed = {
            "perspective": panned(
                self.pixels, self.domain, pixels.offsets * pixels.depths[:, None] / _USUAL_DISTANCE
            ),
            "magnification": panned(self.pixels, self.domain, pixels.offsets * _MAGNIFICATION_STD),
            "skin": replace(pixels, weights=pixels.weights * radiance_law(pixels.cosines, 1.4)),
        }
        return {name: Cameras(self.domain, self.sources, other) for name, other in changed.items()}

    def on(self, domain: Domain) -> "Cameras":
        """Keep the same pixels on another mesh, although its outline would keep others."""
        pixels = domain.on_root(lambda: self.pixels.carried(self.domain.arrays, domain.arrays))
        return Cameras(domain, self.sources, pixels)


def panned(pixels: Pixels, domain: Domain, shifts: np.ndarray) -> Pixels:
    """Shift what each pixel sees by its row of ``shifts``, in mm along the image's axes.

    This is of first order: each pixel's weights change by their central difference over its neighbours.
    """
    points, means, own = (
        pixels.means @ domain.arrays.points,
        pixels.means,
        np.arange(len(pixels.reading)),
    )
    # A neighbour that only another view from the same viewpoint has kept serves too.
    number = np.where(pixels.kept, pixels.kept.cumsum().reshape(pixels.kept.shape), 0)
    np.maximum.at(number, pixels.viewpoints, number.copy())
    number, kept = np.pad(number[pixels.viewpoints], 1) - 1, np.pad(pixels.kept, 1)
    for axis, shift in enumerate(shifts.T, 1):
        neighbours = (np.roll(number, k, axis)[kept] for k in (-1, 1))
        after, before = (np.where(index < 0, own, index) for index in neighbours)
        steps = (after != own) * 1.0 + (before != own)
        if steps.any():
            # Where the skin faces the camera, neighbours see places one pixel's size apart.
            gaps = np.linalg.norm(points[after] - points[before], axis=1)
            size = np.quantile(gaps[steps > 0] / steps[steps > 0], 0.1)
            scale = sparse.diags(shift / (size * steps.clip(1)))
            means = means + scale @ (pixels.means[after] - pixels.means[before])
    return replace(pixels, means=means.tocsr())
