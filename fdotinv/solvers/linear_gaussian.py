"""Bayesian linear regression on a few columns, whose coefficients are free or have a Gaussian prior."""

from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from .operators import Space

_WORST_CONDITION = 1e12


class LinearGaussian:
    """The model ``y = U c + e``, with noise ``e ~ N(0, I)`` and coefficients ``c ~ N(0, S)``.

    The rows of ``U``, the ``columns``, and of ``y`` are distributed over ``space``.

    Attributes:
        prior_std: The root of the diagonal matrix ``S``. It is infinite for a free coefficient.
    """

    def __init__(
        self,
        columns: np.ndarray,
        space: Space,
        prior_std: np.ndarray | float = np.inf,
        gram: np.ndarray | None = None,
    ) -> None:
        self.columns, self.space = columns, space
        self._gram = space.total(columns.T @ columns) if gram is None else gram
        self.prior_std = np.broadcast_to(np.asarray(prior_std, dtype=float), columns.shape[1])

    @cached_property
    def covariance(self) -> np.ndarray:
        """Return the posterior covariance ``(U^T U + S^-1)^+``.

        With this pseudo-inverse, a combination of coefficients that nothing determines stays at zero.
        """
        return self._root @ self._root.T

    def with_prior(self, prior_std: np.ndarray) -> "LinearGaussian":
        """Return the same regression under another prior, without forming ``U^T U`` again."""
        return LinearGaussian(self.columns, self.space, prior_std, self._gram)

    @property
    def effective_parameters(self) -> float:
        """Count the coefficients that the data determine: ``trace(I - covariance S^-1)`` (MacKay 1992)."""
        return float(np.sum(1 - self.covariance.diagonal() / self.prior_std**2))

    def fit(self, data: np.ndarray) -> np.ndarray:
        """Return the posterior mean of the coefficients, ``covariance U^T y``."""
        return self.covariance @ self.space.total(self.columns.T @ data)

    def project_out(self, data: np.ndarray) -> np.ndarray:
        """Return the residual of ``fit``, which by Woodbury's identity is ``(I + U S U^T)^-1 y``."""
        return data - self.columns @ self.fit(data)

    def whiten(self, data: np.ndarray) -> np.ndarray:
        """Apply ``(I + U S U^T)^(-1/2)``, the symmetric root of ``project_out``."""
        return data - self.columns @ (self._whitening_core @ self.space.total(self.columns.T @ data))

    @cached_property
    def _root(self) -> np.ndarray:
        """Return ``R`` with ``R R^T`` the covariance."""
        precision = self._gram + np.diag(self.prior_std**-2)
        scale = np.sqrt(np.diag(precision))
        scale[scale == 0] = 1.0
        return _inverse_root(precision / np.outer(scale, scale)) / scale[:, None]

    @cached_property
    def _whitening_core(self) -> np.ndarray:
        """Return the small matrix ``H`` for which ``(I - U H U^T)^2 = I - U covariance U^T``."""
        prior_shares, vectors = np.linalg.eigh((self._root.T * self.prior_std**-2) @ self._root)
        root = self._root @ vectors
        return root / (1 + np.sqrt(prior_shares.clip(0))) @ root.T


def _inverse_root(matrix: np.ndarray) -> np.ndarray:
    """Return ``R`` with ``R R^T`` the pseudo-inverse of a semidefinite ``matrix`` of unit diagonal.

    Cholesky's factor is far cheaper than the eigenvectors, and serves if a bound on the condition is low.
    """
    factor, failed = lapack.dpotrf(matrix) if len(matrix) else (matrix, True)
    if not failed and len(matrix) * np.sum((root := lapack.dtrtri(factor)[0]) ** 2) < _WORST_CONDITION:
        return root
    values, vectors = np.linalg.eigh(matrix)
    kept = values > values.max(initial=0) / _WORST_CONDITION
    return vectors[:, kept] / np.sqrt(values[kept])
