from dataclasses import replace

import numpy as np
import pytest

from fdotinv.engine.problem.problem import Iterate
from fdotinv.engine.solve.stopping import InclusionsSettled
from fdotinv.solvers.outer.lagged_diffusivity import LaggedState
from tests.engine import lit_disc
from tests.preparing import prepared


def blob(centre, width):
    """Its integral is the same at any width."""
    squares = ((lit_disc.model().domain.points - centre) ** 2).sum(axis=1)
    return np.exp(-squares / (2 * width**2)) / width**2


@pytest.mark.parametrize(
    ("image", "last"),
    [
        (lambda k: blob((5, 0), 3), 12),
        (lambda k: blob((5, 0), 3) * 1.03 ** min(k, 14), 15),
        (lambda k: blob((5 - 0.6 * min(k, 14), 0), 3), 15),
        (lambda k: blob((5, 0), 2.5 * 1.05 ** max(16 - k, 0)), 18),
    ],
    ids=["steady", "growing", "moving", "sharpening"],
)
def test_a_run_goes_on_until_its_inclusions_are_steady(image, last):
    problem, rule = prepared(lit_disc.model(), lit_disc.readings()).problem(), InclusionsSettled()
    state = replace(LaggedState.at(problem.start, problem.bounds), conclusive=True)
    reasons = [
        rule(Iterate.at_start(replace(problem, start=image(k))), replace(state, count=k)) for k in range(20)
    ]
    assert reasons.index("settled") == last
