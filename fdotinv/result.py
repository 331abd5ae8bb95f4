"""What a reconstruction gives back."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .geometry.arrays import MeshArrays


@dataclass(eq=False, kw_only=True)
class Result:
    """An image, how well it explains the readings, and how it was made. Every rank holds all of it.

    Attributes:
        modality: ``"fdot"``, ``"eit"``, ``"qpat"``, ``"dot"`` or ``"custom"``.
        values: For each field, its values at the vertices in the mesh file's order. In a time series,
            those of the last frame.
        units: For each field, the unit of its values.
        converged: Whether the image settled and fits the readings to their noise level.
        stop_reason: Why the outer iteration ended.
        misfit: ``|measured - predicted| / |measured|`` for the image returned.
        noise: The noise level in the same measure as ``misfit``.
        noise_estimated: Whether ``noise`` was found from the readings.
        warnings: What the reader should know before trusting the image.
        history: A dictionary for each outer step, with ``step``, ``iterations``, ``misfit``, ``penalty``,
            ``change`` and ``seconds``.
        settings: Every option used, defaults included.
        timings: Seconds by phase.
        readings: Columns of equal length: those that name a reading, then ``measured`` and ``predicted``.
            A ``kind`` column, where present, tells apart readings of different quantities.
        markers: Positions in mm of ``sources``, ``detectors`` or ``electrodes``.
        recovered: Parameters found beside the image, such as contact resistances.
        l_curve: ``misfit`` and ``penalty`` along the path on which the noise level was estimated, and the
            index ``chosen``. Empty if there was no such path.
        frames: In a time series, a result for each frame.
        time: In a frame, its time or number.
    """

    modality: str
    values: dict[str, np.ndarray]
    units: dict[str, str]
    converged: bool
    stop_reason: str
    misfit: float
    noise: float | None
    noise_estimated: bool = False
    warnings: list[str] = field(default_factory=list)
    history: list[dict[str, Any]] = field(default_factory=list, repr=False)
    settings: dict[str, Any] = field(default_factory=dict, repr=False)
    timings: dict[str, float] = field(default_factory=dict, repr=False)
    readings: dict[str, np.ndarray] = field(default_factory=dict, repr=False)
    markers: dict[str, np.ndarray] = field(default_factory=dict, repr=False)
    recovered: dict[str, Any] = field(default_factory=dict, repr=False)
    l_curve: dict[str, Any] = field(default_factory=dict, repr=False)
    frames: list[Result] = field(default_factory=list, repr=False)
    time: float | None = None
    _arrays: MeshArrays = field(repr=False)
    _domain: Any = field(default=None, repr=False)

    @property
    def fields(self) -> dict[str, Any]:
        """For each field, a Firedrake ``Function``. Collective under MPI."""
        from .geometry.domain import Domain

        if self._domain is None:
            self._domain = Domain.from_arrays(self._arrays)
        domain = self._domain
        return {name: domain.function(domain.scatter(values), name) for name, values in self.values.items()}
