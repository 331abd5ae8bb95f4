"""What fibres and cameras have in common: sources on a body, and each reading's source and detector."""

import copy
import warnings
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ...engine.problem.readings import Channels
from ...fem.domain import Domain
from ...geometry.optodes import Optodes
from ...geometry.profiles import surface_profiles
from ...geometry.surface import SurfacePoints, nearest_on_surface
from ...noise import Noise
from .readout import Readout


class Instrument(ABC):
    """Sources and detectors on a mesh. It is geometry alone, and knows nothing of the optics.

    A *sample* is what the instrument records: the value of one pair of fibres, or of one pixel. A *reading*
    is what the model predicts: one sample, or the sum of a bin of pixels.

    Attributes:
        entries: Where the sources' light enters the body: on the skin, or at a source inside it.
        mounts: For each channel of the detectors' kind, the first one with which it must move.
        optodes: The fibres and beams by kind: the ``"sources"``, and any ``"detectors"``.
        suspects: What to check if the excitation looks nothing like the model's.
    """

    mounts: np.ndarray
    suspects: str

    def __init__(self, domain: Domain, sources: Optodes) -> None:
        self.domain, self.sources, self.optodes = domain, sources, {"sources": sources}
        self.entries = sources.placed_on(domain.arrays, "source")
        self.markers = {"sources": self.entries.points}
        if warning := sources.depth_warning(domain.arrays, self.entries):
            warnings.warn(warning, stacklevel=1)

    @cached_property
    @abstractmethod
    def readout(self) -> Readout:
        """Build the map from the exitance to the readings."""

    @abstractmethod
    def channels(self, pairs: np.ndarray) -> list[Channels]:
        """Return what has a gain of its own, for readings of these ``pairs``. The detectors' kind is last."""

    @abstractmethod
    def labels(self) -> dict[str, np.ndarray]:
        """Return the columns that name each reading."""

    @abstractmethod
    def distances(self) -> np.ndarray:
        """Return each reading's distance from its source to its detector."""

    @abstractmethod
    def samples(self, values: Any, what: str) -> np.ndarray:
        """Check a user's array, and return its samples in a row, or in a row for each frame of a series."""

    @abstractmethod
    def moved(self, sources: np.ndarray, detectors: np.ndarray) -> "Instrument":
        """Slide each source, and each channel of the detectors' kind, along the skin by its row, in mm."""

    @abstractmethod
    def on(self, domain: Domain) -> "Instrument":
        """Put the same instrument, with the same readings, on another mesh of the body."""

    def for_calibration(self, live: np.ndarray) -> tuple[Readout, np.ndarray]:
        """Return the readout of the ``live`` samples that a calibration uses, and each sample's reading in
        it.
        """
        return self.readout, np.arange(len(live))

    def with_lens_errors(self) -> "dict[str, Instrument]":
        """Return the instrument with a typical amount of each error that its description may have."""
        return {}

    def read_samples(self, exitance: np.ndarray) -> np.ndarray:
        """Return each sample of the sources' ``exitance``."""
        return self.readout.read(exitance)

    def sums(self, samples: np.ndarray) -> np.ndarray:
        """Add up the samples of each reading."""
        return samples

    def binned_ratios(
        self, ratios: np.ndarray, noise: Noise | None, excitation: np.ndarray
    ) -> tuple[np.ndarray, Noise | None]:
        """Return the readings' Born ratios and their noise, from the samples' and their excitation."""
        return ratios, noise

    def profiles(self, placed: SurfacePoints, widths: np.ndarray) -> sparse.csc_matrix:
        """Return a column for each Gaussian on the skin: its weights on this rank's vertices, of sum 1."""
        return surface_profiles(self.domain.arrays, placed, widths)[:, self.domain.file_index].T

    def _slid(self, optodes: Optodes, placed: SurfacePoints, shifts: np.ndarray) -> Optodes:
        """Move each optode from its place along the skin. A source inside the body stays where it is."""
        slid, inside = copy.copy(optodes), optodes.inside[:, None]
        moved = placed.points + (shifts[..., None] * _tangents(placed.normals)).sum(axis=1)
        if optodes.direction is None:  # far along its tangent plane, it would be refused as misplaced
            moved = nearest_on_surface(self.domain.arrays, moved).points
        slid.positions = np.where(inside, placed.points, moved)
        return slid


def _tangents(normals: np.ndarray) -> np.ndarray:
    """Return an orthonormal basis of each tangent plane, which is nearly the same on any mesh of the body."""
    if normals.shape[1] == 2:
        return normals[:, None, ::-1] * [1, -1]
    first = np.cross(normals, [0.43, 0.54, 0.72])  # a direction that no usual body faces squarely
    first /= np.linalg.norm(first, axis=1, keepdims=True).clip(1e-300)
    return np.stack([first, np.cross(normals, first)], axis=1)
