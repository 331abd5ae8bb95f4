"""The generalised Gaussian Markov random field of Bouman and Sauer, as an integral over the body."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from .penalties import Prior


@dataclass(frozen=True, kw_only=True)
class GeneralisedGaussian(Prior):
    """``r(t) = (t^2 + T^2)^(p/2) / p``: from total variation at ``p`` = 1 to Tikhonov's at 2.

    The field's scale ``sigma`` is the weight ``beta = sigma^-p``. ``T`` is the ``threshold``.
    """

    p: float = 1.2

    name = "generalised_gaussian"

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.p, bool) or not isinstance(self.p, int | float) or not 1 <= self.p <= 2:
            raise InputError(f"The generalised Gaussian's p must be from 1 to 2, not {self.p!r}.")

    def penalty(self, t: np.ndarray, threshold: float) -> np.ndarray:
        return np.hypot(t, threshold) ** self.p / self.p

    def diffusivity(self, t: np.ndarray, threshold: float) -> np.ndarray:
        return np.hypot(t, threshold) ** (self.p - 2)
