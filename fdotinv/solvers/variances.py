"""The variance of each reading as a positive mix of known shapes, fitted to residuals that hold outliers."""

from __future__ import annotations

import numpy as np

from .operators import Space

TAILS = 3.0  # standard deviations, beyond which a residual is more likely an outlier than noise


def trust(scores: np.ndarray) -> np.ndarray:
    """The factor on the squared weight of a reading whose residual is so many standard deviations."""
    return (TAILS / np.maximum(np.abs(scores), TAILS)) ** 4


def variance_factors(squares: np.ndarray, shapes: np.ndarray, space: Space) -> np.ndarray:
    """The likeliest factors, none negative, by which the rows of ``shapes`` add up to the variance."""
    sizes = np.array([space.quantile(shape[shape > 0]) or 1.0 for shape in shapes])
    shapes, factors = shapes / sizes[:, None], np.zeros(len(shapes))
    variances = shapes.sum(axis=0) + 1e-12
    variances *= space.quantile(squares / variances) / 0.455  # the median of a squared standard normal
    if not space.maximum(variances) > 0:
        return factors
    for _ in range(12):
        rows = shapes / variances
        trusted = rows * trust(np.sqrt(squares / variances))
        factors = _nonnegative(space.total(trusted @ rows.T), space.total(trusted @ (squares / variances)))
        variances = np.sqrt(variances * np.maximum(factors @ shapes, 1e-4 * variances))  # or it may cycle
    return factors / sizes


def _nonnegative(gram: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Nonnegative least squares in a few unknowns, by trying every support. SciPy's is slow to import."""
    scale = np.sqrt(gram.diagonal()) + 1e-150
    gram, right, best = gram / np.outer(scale, scale), right / scale, np.zeros(len(right))
    for support in map(np.flatnonzero, np.ndindex(*[2] * len(right))):
        x = np.zeros(len(right))
        x[support] = np.linalg.solve(
            gram[np.ix_(support, support)] + 1e-10 * np.eye(len(support)), right[support]
        )
        if x.min() >= 0 and x @ right > best @ right:
            best = x
    return best / scale
