"""Frees each labelled organ's uniform uptake of a dye from the edge prior.

That prior charges for every edge, so it would gather an organ's uptake into a lesion beside it. The image is
therefore split as ``f = x + sum_r c_r chi_r``, for the organs' indicator functions ``chi_r``. The edge prior
acts on ``x`` alone, and the ``c_r`` have a Gaussian prior and are marginalised.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...results.amounts import labelled_regions
from ...solvers.linear_gaussian import LinearGaussian
from ...solvers.operators import Operator
from ...solvers.outer.inner import InnerResult, InnerSolver, PriorMatrix
from ..problem.problem import Problem

UPTAKE = 2.5  # times the background: how far an organ usually rises above it
_MOST_ORGANS = 20  # the largest, at a product each in every step


def organ_shares(problem: Problem) -> np.ndarray:
    """Return ``chi_r`` in rows, for all regions but the largest. Only a dye without other bounds has any."""
    domain, options = problem.model.domain, problem.options
    dye = [quantity.nonnegative for quantity in problem.model.quantities] == [True]
    if not dye or problem.errors_stated or problem.regulariser.fixed is not None or options.bounds:
        return np.zeros((0, domain.size))
    regions = domain.on_root(
        lambda: sorted((w for _, w in labelled_regions(domain.arrays)), key=np.sum)[-_MOST_ORGANS - 1 : -1]
    )
    return np.reshape([domain.scatter(weights) / domain.mass for weights in regions], (-1, domain.size))


@dataclass(frozen=True, eq=False)
class WithUptake:
    """An inner solver that adds the organs' uptake to the image of another.

    Attributes:
        shares: The ``chi_r``, in rows.
        responses: Their whitened readings.
        error_std: That of the whitened errors along a response. It includes the mesh's, against which the
            edge prior is strengthened: otherwise an organ would take over a lesion in it at no cost.
    """

    inner: InnerSolver
    shares: np.ndarray
    responses: list[np.ndarray]
    error_std: float

    def __call__(
        self, operator: Operator, data: np.ndarray, matrix: PriorMatrix, current: np.ndarray, target: float
    ) -> InnerResult:
        """Solve for ``x`` with the ``c_r`` marginalised, and add their posterior mean given ``x``."""
        background = operator.parameter_space.quantile(current)
        if not len(self.shares) or background <= 0 or not self.error_std:
            return self.inner(operator, data, matrix, current, target)
        organs = LinearGaussian(
            np.column_stack(self.responses), operator.data_space, UPTAKE * background / self.error_std
        )
        solved = self.inner(operator.followed_by(organs.whiten), organs.whiten(data), matrix, current, target)
        uptake = organs.fit(data - operator.matvec(solved.solution))
        return replace(
            solved, solution=solved.solution + uptake @ self.shares, prior_mean=uptake @ self.shares
        )
