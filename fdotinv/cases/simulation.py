"""What every modality's ``simulate`` asks of its arguments, and the noise that it adds."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from ..errors import InputError
from ..io.array_files import ARRAY_SUFFIXES

_NOT_CSV = (*ARRAY_SUFFIXES, ".paa", ".fem", ".xlsx")  # names that would be read back as something else


def required_truth(truth: Path | None, what: str) -> Path:
    if truth is None:
        raise InputError(
            f"To simulate readings, give the true {what} with --truth: a JSON phantom or a mesh file."
        )
    return truth


def check_csv_name(output: Path) -> None:
    if output.suffix.lower() in _NOT_CSV:
        raise InputError(f"{output}: simulated readings are written as CSV. Choose a name that ends in .csv.")


def with_noise(readings: np.ndarray, noise: float, seed: int) -> np.ndarray:
    """With Gaussian errors, whose deviation is the fraction ``noise`` of each reading."""
    return readings * (1 + noise * np.random.default_rng(seed).standard_normal(readings.shape))
