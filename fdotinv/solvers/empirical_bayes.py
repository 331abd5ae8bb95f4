"""Empirical Bayes: the prior variances of a linear model that maximise its marginal likelihood."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

# Prior precisions, over the squared norm of a group's columns: of a group that is free, absent, or unknown.
_FREE, _ABSENT, _VAGUE = 1e-12, 1e6, 1e-5
_LEAST_NOISE = 1e-3  # of the data; with none, rounding would decide which group explains them
_STUDENT_DOF = 3.0


@dataclass(frozen=True, eq=False)
class Group:
    """Columns whose coefficients have a Gaussian prior about zero.

    Attributes:
        std: The prior's standard deviation, in units of the noise's; infinite for free coefficients. If it
            is ``estimated``, this is where the search starts, and by default that is a vague prior.
        typical: A standard deviation that counts as one more sample, and so steadies the estimate.
        heavy_tailed: The prior is Student's t, so that one coefficient may be far larger than the rest.
    """

    columns: np.ndarray
    std: float | np.ndarray | None = None
    estimated: bool = True
    typical: float = 0.0
    heavy_tailed: bool = False


@dataclass(frozen=True, eq=False)
class Evidence:
    """The posterior under the last prior, and the next estimate of that prior. Dictionaries are by group.

    Attributes:
        covariance: Of all the coefficients, for noise of unit variance.
        effective_parameters: How many of the group's coefficients the data determine.
    """

    coefficients: dict[str, np.ndarray]
    covariance: np.ndarray
    effective_parameters: dict[str, float]
    prior_std: dict[str, np.ndarray]
    noise_std: float


def maximise_evidence(
    data: np.ndarray, groups: Mapping[str, Group], *, count: int | None = None, max_iterations: int = 12
) -> Evidence:
    """Estimate each group's prior variance by MacKay's fixed point (Neural Computation 4 (1992) 415).

    The model is ``data = sum_g columns_g c_g + noise``. With the posterior mean ``c`` and the effective
    number of parameters ``gamma_g``, the update is ``variance_g = |c_g|^2 / gamma_g``.

    Args:
        data: A vector, or a column for each of several frames that share their priors.
        count: The number of readings, if the noise's variance is to be estimated too, as
            ``|residual|^2 / (count - sum(gamma))``. Otherwise that variance is 1.
    """
    columns, frames = np.hstack([group.columns for group in groups.values()]), data.reshape(len(data), -1)
    widths = [group.columns.shape[1] for group in groups.values()]
    member = np.repeat(np.arange(len(groups)), widths)
    estimated, typical, heavy_tailed = (
        np.repeat([getattr(group, name) for group in groups.values()], widths)
        for name in ("estimated", "typical", "heavy_tailed")
    )

    def group_sums(values: np.ndarray) -> np.ndarray:
        return np.bincount(member, values)[member]

    gram, right = columns.T @ columns, columns.T @ frames
    norms, noise_variance = group_sums(gram.diagonal()) + 1e-300, 1.0
    given = [np.broadcast_to(np.array(g.std, dtype=float), g.columns.shape[1]) for g in groups.values()]
    precisions = np.concatenate(given) ** -2  # over the noise's precision
    precisions = np.where(
        np.isnan(precisions), _VAGUE * norms, np.maximum(precisions, _FREE * gram.diagonal())
    )
    tails = np.ones(
        len(member)
    )  # Student's t is a Gaussian whose variance has such a factor for each coefficient
    for _ in range(max_iterations):
        covariance = np.linalg.inv(gram + np.diag(precisions / tails + 1e-30 * norms.max()))
        mean = covariance @ right
        resolution = 1 - precisions / tails * covariance.diagonal()
        if count is not None:
            squares = np.sum((frames - columns @ mean) ** 2) / frames.shape[1]
            noise_variance = squares / max(count - resolution.sum(), 1.0)
            noise_variance += _LEAST_NOISE**2 * np.mean(frames**2) + 1e-200
        energies = np.mean(mean**2, axis=1) / noise_variance
        gamma = group_sums(resolution).clip(1e-9) + (typical > 0)
        updated = gamma / (group_sums(energies / tails) + typical**2 + 1e-200)
        scaled = precisions * (energies + covariance.diagonal())
        tails = np.where(heavy_tailed, np.maximum((_STUDENT_DOF + scaled) / (_STUDENT_DOF + 1), 1), 1)
        last = precisions
        precisions = np.where(estimated, updated.clip(_FREE * norms, _ABSENT * norms), last)
        if np.allclose(precisions.clip(max=norms), last.clip(max=norms), rtol=0.2, atol=0):
            break

    def by_group(values: np.ndarray) -> dict[str, np.ndarray]:
        return dict(zip(groups, np.split(values, np.cumsum(widths)[:-1]), strict=True))

    return Evidence(
        coefficients=by_group(mean.reshape(-1, *data.shape[1:])),
        covariance=covariance,
        effective_parameters={name: float(part.sum()) for name, part in by_group(resolution).items()},
        prior_std=by_group(np.sqrt(noise_variance * tails / precisions.clip(1e-100))),
        noise_std=noise_variance**0.5,
    )


def likeliest_std(precision: np.ndarray, information: np.ndarray, least: float, most: float) -> float:
    """Return the prior ``std`` of one group that maximises the evidence, for noise of unit variance.

    The ``precision`` is ``U^T U`` for its columns ``U``, and the ``information`` is ``U^T`` times the data.
    With the singular values ``s`` of the columns and the data's coordinates ``y`` along them, it minimises
    ``sum(log(v) + y^2 / v)``, where ``v = 1 + (std s)^2``. The whole range is searched, since the fixed point
    can stall where the evidence is flat.
    """
    squares, vectors = np.linalg.eigh(precision)
    stds = np.geomspace(least, most, 100)[:, None]
    # y^2 / v is y^2 - (std s y)^2 / v, and the constant y^2 is left out.
    variances, gains = 1 + stds**2 * squares.clip(0), (stds * (information @ vectors)) ** 2
    return stds[np.argmin(np.sum(np.log(variances) - gains / variances, axis=1))].item()
