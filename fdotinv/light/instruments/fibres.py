"""Fibres as detectors: each reads the exitance under its profile, for any of the sources."""

from functools import cached_property
from typing import Any

import numpy as np

from ...engine.problem.readings import Channels
from ...errors import InputError
from ...fem.domain import Domain
from ...geometry.optodes import Optodes
from ...geometry.pairs import checked_pairs
from .instrument import Instrument
from .readout import Readout


class Fibres(Instrument):
    """Sources and detectors on the skin, and the ``pairs`` of them that are read."""

    suspects = "the optodes' names, order and places, and that all readings have one exposure"

    def __init__(self, domain: Domain, sources: Optodes, detectors: Optodes, pairs: Any = None) -> None:
        super().__init__(domain, sources)
        self.detectors = self.optodes["detectors"] = detectors
        self.pairs = checked_pairs(pairs, sources=len(sources), detectors=len(detectors))
        self._exits = detectors.placed_on(domain.arrays, "detector")
        self.markers["detectors"], self.mounts = self._exits.points, np.arange(len(detectors))

    @cached_property
    def readout(self) -> Readout:
        """Build the map from the exitance to the readings."""
        profiles = self.profiles(self._exits, self.detectors.width)
        return Readout(profiles, self.pairs, len(self.sources), self.domain.vectors)

    def channels(self, pairs: np.ndarray) -> list[Channels]:
        """Return the sources and the detectors."""
        return [
            Channels("source", self.sources.names, pairs[:, 0]),
            Channels("detector", self.detectors.names, pairs[:, 1]),
        ]

    def labels(self) -> dict[str, np.ndarray]:
        """Name each reading's source and detector."""
        return {kind.kind: np.array(kind.names)[kind.index] for kind in self.channels(self.pairs)}

    def distances(self) -> np.ndarray:
        """Return each reading's distance from its source to its detector."""
        sources, detectors = self.pairs.T
        return np.linalg.norm(self.entries.points[sources] - self._exits.points[detectors], axis=1)

    def samples(self, values: Any, what: str) -> np.ndarray:
        """Check that there is a value for each pair, in each frame of a series."""
        values, count = np.asarray(values), len(self.pairs)
        frame_size = values[:1].size if values.ndim > 1 else 0
        if values.dtype.kind not in "iuf" or count not in (values.size, frame_size):
            raise InputError(
                f"'{what}' must be {count} real readings, with a row for each frame of a series. It is "
                f"{values.dtype} of shape {values.shape}."
            )
        return values.astype(float).reshape(-1 if values.size == count else (-1, count))

    def moved(self, sources: np.ndarray, detectors: np.ndarray) -> "Fibres":
        """Slide each source and each detector along the skin."""
        slid = (
            self._slid(self.sources, self.entries, sources),
            self._slid(self.detectors, self._exits, detectors),
        )
        return type(self)(self.domain, *slid, self.pairs)

    def on(self, domain: Domain) -> "Fibres":
        """Put the same optodes on another mesh of the body."""
        return type(self)(domain, self.sources, self.detectors, self.pairs)
