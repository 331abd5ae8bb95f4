"""Tests whether each candidate is there at all, by the posterior of its pattern's coefficient.

That is a surer matter than its amount: few readings leave an amount open, along with the depth, and yet may
show beyond doubt that something is there.
"""

import numpy as np

from ...solvers.linear_gaussian import LinearGaussian
from .candidates import Candidates
from .debiasing import MOMENT_STD, excesses_of, moment_patterns, readings_of
from .intervals import Z_95
from .laplace import LaplaceApproximation

_GHOST = 0.01  # of a signal: the model's error in it that may all pass for one other inclusion
_RINGING = 0.2  # the same for an inclusion of another sign or field, from a distortion of 1
_MOST_GROWTH = 4.0  # of another candidate's prior, towards the size of the one that is tested


def presence(laplace: LaplaceApproximation, candidates: Candidates) -> np.ndarray:
    """Return, for each candidate, the posterior mean of ``a`` over its standard deviation.

    The linearised model is ``residual + s = a s + N c + errors``, where ``s`` are the readings of the
    candidate's excess, and ``a`` has a flat prior. The Gaussian nuisances ``c`` are the background's level,
    each organ's uptake of a dye, and the other candidates' amounts. So are the size, place and shape of those
    that may well be there, which a first pass finds. The errors are the noise, and the model's error in the
    rest of the signal. That is larger for a nonlinear model, which is linearised about a blurred image.
    """
    problem, space = laplace.iterate.problem, laplace.operator.data_space
    domain, excesses = problem.model.domain, excesses_of(laplace, candidates)

    def readings(name: str, pattern: np.ndarray) -> np.ndarray:
        return laplace.beyond_background(readings_of(laplace, name, pattern))

    names, inclusions = (
        [name for name, _ in candidates.inclusions],
        [roi.inclusion for _, roi in candidates.inclusions],
    )
    signals, scores = list(map(readings, names, excesses)), np.zeros(len(names))
    whole = laplace.beyond_background(laplace.operator.matvec(laplace.iterate.step.solution))
    uptakes = [
        readings(name, level * domain.scatter(weights) / domain.mass)
        for name, level in candidates.dye_levels.items()
        for weights in candidates.organs
        if level > 0 and name in names
    ]
    kinds = [(name, inclusion.sign) for name, inclusion in zip(names, inclusions, strict=True)]
    sizes = [space.norm(signal) + 1e-300 for signal in signals]
    order, moments = np.argsort(sizes)[::-1].tolist(), dict[int, list]()
    for k in order + order:
        # Where the readings confuse two places, the weaker candidate may be the true one.
        others = [
            column
            for j in order
            if j != k
            for column in (signals[j] * np.clip(sizes[k] / sizes[j], 1, _MOST_GROWTH), *moments.get(j, ()))
        ]
        columns = np.column_stack([0 * whole, *uptakes, *(MOMENT_STD * column for column in others)])
        opposed = sum((signals[j] for j in order if kinds[j] != kinds[k]), 0 * whole)
        ghost = (1 if problem.model.linear else 2) * _GHOST * space.norm(whole - signals[k])
        ringing = _RINGING * problem.errors.distortion * space.norm(opposed)
        std = np.hypot(laplace.noise_std, ghost + ringing) or 1e-100
        distinct = LinearGaussian(columns, space, 1 / std).project_out(signals[k])
        energy = max(space.dot(distinct, signals[k]), 1e-300)
        # The background's own unevenness may hold a part of the pattern too.
        coefficient_std = np.hypot(std / energy**0.5, inclusions[k].unevenness)
        scores[k] = (1 + space.dot(distinct, laplace.misfit) / energy) / coefficient_std
        if scores[k] > Z_95 and others and k not in moments:
            moments[k] = [
                readings(names[k], part) for part in moment_patterns(domain, excesses[k], shapes=True)[0]
            ]
    return scores
