"""Small dense problems, and a prior with exact algebra, for the solvers' tests."""

from typing import NamedTuple

import numpy as np


class Problem(NamedTuple):
    A: np.ndarray
    g: np.ndarray
    M: np.ndarray

    def inverse(self, p):
        return np.linalg.solve(self.M, p)

    @property
    def L(self):
        return np.linalg.cholesky(self.M).T

    @property
    def standard(self):
        """``A L^-1``."""
        return self.A @ np.linalg.inv(self.L)

    def minimiser(self, damping):
        """Of ``|g - A f|^2 + damping f^T M f``; where there are many, the one of least ``f^T M f``."""
        size = len(self.M)
        stacked = np.vstack([self.standard, damping**0.5 * np.eye(size)])
        return np.linalg.solve(self.L, np.linalg.lstsq(stacked, np.append(self.g, np.zeros(size)), 1e-10)[0])


def random_problem(rows=30, columns=20, *, rank=None, seed=0):
    rng = np.random.default_rng(seed)
    rank = min(rows, columns, rank or columns)
    left, right = (np.linalg.qr(rng.standard_normal((n, rank)))[0] for n in (rows, columns))
    root = rng.standard_normal((columns, columns))
    A = left * np.geomspace(3, 0.1, rank) @ right.T
    return Problem(A, rng.standard_normal(rows), root @ root.T / columns + 0.3 * np.eye(columns))


def blurred_steps(size=80, *, noise=0.01, seed=0):
    """A deconvolution with a smoothness prior, its true signal, and the norm of its noise."""
    x = np.linspace(0, 1, size)
    A = np.exp(-(((x[:, None] - x) / 0.04) ** 2) / 2)
    A /= A.sum(axis=1, keepdims=True)
    truth = 1.0 * (abs(x - 0.3) < 0.12) + 0.5 * (abs(x - 0.7) < 0.08)
    error = noise * np.random.default_rng(seed).standard_normal(size)
    J = differences(size)
    return Problem(A, A @ truth + error, J.T @ J + 1e-3 * np.eye(size)), truth, np.linalg.norm(error)


def differences(size):
    return np.diff(np.eye(size), axis=0)


class DensePrior:
    """The solvers' ``PriorMatrix`` for a fixed ``M``."""

    def __init__(self, M):
        self.M, self.threshold = M, 1 / M.max()

    def solve(self, p):
        return np.linalg.solve(self.M, p)

    def multiply(self, f):
        return self.M @ f

    def shifted_inverse(self, diagonal):
        return np.linalg.inv(self.M + np.diag(diagonal)).__matmul__


def distance(a, b):
    return np.linalg.norm(a - b) / np.linalg.norm(b)
