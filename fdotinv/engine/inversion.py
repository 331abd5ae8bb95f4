"""One set of readings made ready for the solvers: weights, background, start, bounds and prior."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..noise import Noise
from ..physics.model import NO_NUISANCE, Model
from ..priors.penalties import TotalVariation
from ..priors.regulariser import MeshRegulariser
from ..solvers.gauss_newton import gauss_newton
from ..solvers.homogeneous import best_homogeneous
from ..solvers.inner import InnerSolver, Step
from ..solvers.lagged_diffusivity import lagged_diffusivity
from ..solvers.operators import Operator
from .options import Options
from .weighted_model import WeightedModel
from .weighting import weighting

_CONVEX_STEPS = 8  # before a prior that is not convex takes over


def regulariser_for(model: Model, options: Options) -> MeshRegulariser:
    return MeshRegulariser(
        model.domain,
        options.prior,
        weights=[quantity.prior_weight for quantity in model.quantities],
        fixed=model.fixed,
        exact=options.priorconditioner == "exact",
        petsc_options=options.petsc_options,
    )


class Inversion:
    """All vectors are this rank's parts. Images are deviations, which ``weighted.parameters`` makes physical.

    Attributes:
        measured: The readings, with zeros for those that are not ``live``.
        data: The weighted readings.
        target: The weighted residual to reach; ``None`` where the noise is unknown.
    """

    def __init__(
        self,
        model: Model,
        readings: np.ndarray,
        noise: Noise | None,
        options: Options,
        *,
        start: np.ndarray | None = None,
        regulariser: MeshRegulariser | None = None,
    ) -> None:
        self.model, self.noise, self.options = model, noise, options
        self.regulariser = regulariser or regulariser_for(model, options)
        self.live = np.isfinite(readings) if model.usable is None else np.isfinite(readings) & model.usable
        self.measured = np.where(self.live, readings, 0.0)
        self.weighting = weighting(model, self.measured, self.live, noise)
        weights, noise_norm = self.weighting.weights, self.weighting.noise_norm
        self.data = weights * self.measured
        self.target = None if noise_norm is None else options.eta * noise_norm

        self.weighted = WeightedModel(model, weights, np.zeros(len(model.quantities) * model.domain.size))
        self.nuisance = NO_NUISANCE
        if not model.linear:
            self._fit_background()
        self.warm = start is not None
        if start is None:
            start = model.first_image(self.weighted.background, self.nuisance, self.measured, weights)
        self.start = self.weighted.deviation(start)

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        nonnegative = np.repeat([q.nonnegative for q in self.model.quantities], self.model.domain.size)
        lower, upper = self.options.bounds or (np.where(nonnegative, 0.0, -np.inf), np.inf)
        return self.weighted.deviation(lower), self.weighted.deviation(upper)

    @property
    def operator(self) -> Operator:
        """The weighted Jacobian at the start, which for a linear model is the model."""
        return self.weighted.linearise(self.start, self.nuisance).jacobian

    def outer_steps(self, inner: InnerSolver, *, beta: float | None = None) -> Iterator[Step]:
        """Lagged diffusivity or Gauss-Newton round ``inner``, from ``start``."""
        prior = self.options.prior
        if not prior.convex and not self.warm and self.model.linear:
            self.regulariser.prior = TotalVariation(anatomy=prior.anatomy)
            for step in self._outer_steps(inner, beta, _CONVEX_STEPS):
                yield replace(step, stop_reason=None)
            self.start, self.regulariser.prior = step.solution, prior
        yield from self._outer_steps(inner, beta, self.options.max_steps)

    def _outer_steps(self, inner: InnerSolver, beta: float | None, max_steps: int) -> Iterator[Step]:
        common = {
            "start": self.start,
            "target": self.target or 0.0,
            "bounds": self.bounds,
            "tolerance": self.options.tolerance,
            "max_steps": max_steps,
        }
        if self.model.linear:
            return lagged_diffusivity(self.operator, self.data, self.regulariser, inner, **common)  # type: ignore[arg-type]
        return gauss_newton(
            self.weighted,
            self.data,
            self.regulariser,
            inner,
            nuisance=self.nuisance,
            beta=beta,
            **common,  # type: ignore[arg-type]
        )

    def _fit_background(self) -> None:
        model, weighted = self.model, self.weighted
        weighted.background, nuisance = model.guess(self.measured, weighted.weights)
        patterns = np.repeat(np.eye(len(model.quantities)), model.domain.size, axis=1)
        if model.fixed is not None and not model.fixed_at_background:
            patterns *= ~model.fixed
        deviation, self.nuisance = best_homogeneous(weighted, self.data, patterns, nuisance)
        weighted.background = weighted.parameters(deviation)
