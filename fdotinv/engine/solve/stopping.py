"""Rules that end lagged diffusivity or restart it. A stopping rule gives a reason, or ``None`` to go on."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from ...geometry.arrays import MeshArrays
from ...results.amounts import regions_of_interest
from ...results.inclusions import find_inclusions, vertex_volumes, weighted_median
from ...solvers.outer.lagged_diffusivity import MIN_STEPS, LaggedState
from ..problem.problem import Iterate, Problem
from .reweighting import DETECTABLE

StoppingRule = Callable[[Iterate, LaggedState], str | None]


def settled(iterate: Iterate, state: LaggedState) -> str | None:
    """Stop when the last two steps changed the image by no more than the ``tolerance``, on average.

    The last step must be conclusive too, and a nonconvex prior must have had ``MIN_STEPS``.
    """
    options = iterate.problem.options
    sharpened = state.count >= MIN_STEPS or options.prior.convex or np.isinf(options.tolerance)
    return (
        "settled" if sharpened and state.conclusive and np.mean(state.changes) <= options.tolerance else None
    )


def lost_in_noise(iterate: Iterate, state: LaggedState) -> str | None:
    """Stop when the image's signal is not detectable in the noise.

    Such an image goes on changing, but its finding, that there is nothing, has settled.
    """
    errors = iterate.problem.errors
    noise_std = iterate.step.residual / errors.count**0.5
    lost = errors.space.norm(errors.whiten(iterate.signal)) < DETECTABLE * noise_std
    return "settled" if lost and state.count >= MIN_STEPS else None


@dataclass
class InclusionsSettled:
    """Stop when the image has had time to sharpen, and its inclusions have been steady for three steps.

    The rest of an image that holds more detail than the readings determine can wander for ever. Steady means
    that each inclusion's amount varies by at most the ``tolerance`` and its centre by half a cell, and that
    its contrast rises by at most the ``tolerance`` in a step. Specks with less than that share of the largest
    amount are ignored.
    """

    last: list[np.ndarray] = field(default_factory=list)

    def __call__(self, iterate: Iterate, state: LaggedState) -> str | None:
        problem, domain = iterate.problem, iterate.problem.model.domain
        if state.count < MIN_STEPS + 2 or len(problem.model.quantities) > 1:
            return None
        found, tolerance = (
            domain.on_root(partial(_inclusions, domain.arrays), iterate.parameters),
            problem.options.tolerance,
        )
        amounts = np.abs(found[:, 0])
        self.last = [*self.last[-2:], found[amounts >= tolerance * amounts.max(initial=0)]]
        if len(self.last) < 3 or len({found.shape for found in self.last}) > 1 or not state.conclusive:
            return None
        ranges, (earliest, _, latest) = np.ptp(self.last, axis=0), np.abs(self.last)
        steady = (ranges[:, 0] <= tolerance * latest[:, 0]) & (
            latest[:, 1] <= (1 + 2 * tolerance) * earliest[:, 1]
        )
        return "settled" if steady.all() and np.all(ranges[:, 2:] <= domain.arrays.spacing / 2) else None


def _inclusions(mesh: MeshArrays, image: np.ndarray) -> np.ndarray:
    """Return a row for each clear inclusion in a whole ``image``: its amount, its contrast and its centre."""
    volumes = vertex_volumes(mesh)
    level = weighted_median(image, volumes)
    inclusions = find_inclusions(mesh, volumes, image, image - level, level)
    rois = regions_of_interest(mesh, volumes, image, inclusions, [], dye=True)
    rows = [[roi.weights() @ image, roi.inclusion.contrast, *roi.inclusion.centre] for roi in rois]
    return np.reshape(rows, (-1, 2 + mesh.dimension))


@dataclass
class NewChannelFault:
    """Restart when more readings have no weight, which happens only when a whole channel is left out.

    The prior's edges would keep the artefact that the channel made. A warm start has no convex steps to
    return to, and never restarts.
    """

    excluded: int = 0

    def __call__(self, problem: Problem) -> bool:
        errors, before = problem.errors, self.excluded
        self.excluded = max(before, errors.space.total(np.count_nonzero(errors.robust_weights == 0)))
        return self.excluded > before and not problem.steps_taken
