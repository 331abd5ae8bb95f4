"""The errors in Born ratios that follow the image: noise, a filter's leak, a dark level, and uncertain
optics.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...engine.problem.error_model import SharedError, stated_errors
from ...engine.problem.findings import Findings
from ...engine.problem.problem import Iterate, Problem
from ...light.medium import Medium
from ...solvers.krylov.cross_validation import FEW_READINGS
from ...solvers.robust import OUTLIER_THRESHOLD
from ...solvers.variances import detector_noise
from .born_ratio import BornRatio

_LOG_FACTOR_STD = 0.3  # of the emission's mua over its stated value: the wavelengths are tens of nm apart
_FITTED_STD = 0.02  # of that logarithm, once the readings have been searched for it
_MISATTRIBUTED = 0.25  # of that logarithm: what errors of the fitted optics and of musp may have lent it
_BY_SCATTERING = 0.3  # what the emission's musp does to a reading at a given attenuation, over what mua does
_LINEAR_RANGE = 0.1  # of that logarithm, within which the readings follow it to first order
_DYE_MOVED = 0.5  # the L1 distance between two distributions of dye, from which the slopes are renewed


@dataclass(frozen=True, eq=False)
class EmissionAbsorption:
    """The estimate of one factor on the emission's ``mua``, which the excitation readings cannot show.

    New fields are dear, so a small change enters the model to first order, as the gains
    ``exp((log_factor - solved_at) slopes)`` on the readings.

    Attributes:
        solved_at: The ``log_factor`` for which the model's fields were solved.
        slopes: The derivatives of the log readings by ``log_factor`` there, for this distribution of ``dye``.
    """

    stated: Medium
    log_factor: float = 0.0
    solved_at: float = 0.0
    slopes: np.ndarray | float = 0.0
    dye: np.ndarray | float = 0.0

    def updated(
        self, model: BornRatio, image: np.ndarray, step: float
    ) -> "tuple[EmissionAbsorption, BornRatio]":
        """Take a fitted ``step`` of the logarithm, and update the model.

        The prior is on each step, so the steps are damped and tend to the maximum of the likelihood. A dead
        band keeps the model still: one ``_FITTED_STD`` for the first step, and a third of one thereafter.
        The fields are solved anew only once the steps have become small, and so as a rule once in a run.
        """
        most, total = _LOG_FACTOR_STD, model.domain.vectors.total
        value = float(
            np.clip(
                self.log_factor + np.clip(step, -most, most), *OUTLIER_THRESHOLD * most * np.array([-1, 1])
            )
        )
        moved = abs(value - self.log_factor) > _FITTED_STD * (1 / 3 if self.log_factor else 1)
        new, emission = replace(self, log_factor=value) if moved else self, model.emission
        if far := abs(new.log_factor - self.solved_at) > _LINEAR_RANGE > abs(step):
            new = replace(new, solved_at=new.log_factor)
            emission = emission.changed(medium=self.stated.scaled(np.exp(new.log_factor)))
        dye = model.domain.mass * image.clip(0)
        dye /= total(dye.sum()) or 1.0
        if far or total(np.abs(dye - self.dye).sum()) >= _DYE_MOVED:
            new = replace(new, slopes=emission.absorption_slopes(dye), dye=dye)
        if new is self or not new.log_factor:
            return new, model
        return new, BornRatio(emission, np.exp((new.log_factor - new.solved_at) * np.asarray(new.slopes)))


@dataclass(frozen=True, eq=False)
class RatioErrors:
    """What is in the Born ratios beside the dye. Arrays have a value for each of this rank's readings.

    Attributes:
        excitation: As measured, or else the model's. It is a sum over so many ``pixels``.
        log_variances: Of the excitation's logarithm, from the noise of faint light.
        offset: What was taken off the ratios, and has left its noise in them.
        dark_in_excitation: Whether any dark level is still in the excitation, as it is in the emission.
        image_std: What the calibration has left open, chiefly ``log musp``. A scan measures well only the
            attenuation ``mu_eff``, and at the same attenuation the yield is inversely proportional to
            ``musp``.
        timed: Whether times of flight have measured the optics, so that only the emission's ``musp`` is open.
    """

    excitation: np.ndarray
    pixels: np.ndarray
    log_variances: np.ndarray
    offset: np.ndarray
    dark_in_excitation: bool
    image_std: Mapping[str, np.ndarray | float]
    absorption: EmissionAbsorption
    timed: bool = False

    def attached(self, problem: Problem, sought: Collection[str]) -> Problem:
        """Give a problem the shared errors that are ``sought``, unless too few readings could tell them."""
        names = sought if problem.errors.count > FEW_READINGS / 2 else ()
        return replace(self._applied(problem, np.zeros(len(self.offset)), names), describe=_leak_and_dark)

    def renew(self, iterate: Iterate) -> Problem:
        """Return the iterate's problem with the errors, and the emission's ``mua``, that suit its image."""
        problem, signal, renewed = iterate.problem, iterate.signal, self
        if (step := iterate.shared_coefficients.get("emission_mua")) is not None:
            old: Any = problem.model
            absorption, model = self.absorption.updated(old, iterate.parameters, float(step[0]))
            problem, renewed = replace(problem, model=model), replace(self, absorption=absorption)
            signal = signal if model is old else model.forward(iterate.parameters)
        if log_factor := renewed.absorption.log_factor:
            recovered = Findings(recovered={"emission_mua_factor": float(np.exp(log_factor))})
            problem = replace(problem, findings=problem.findings + recovered)
        # Once found, the factor is held. Later images have edges, within which a plateau costs the prior
        # nothing, and the factor would drift along with such plateaus and the organs' uptake.
        held = {"emission_mua"} if step is not None and 0 < abs(step[0]) < _FITTED_STD else set()
        problem = renewed._applied(problem, signal, iterate.shared_coefficients.keys() - held)
        # From the prediction, or a reading that is zero by accident would seem exact.
        return problem.with_errors(components=self._variance_components(problem, iterate.predicted))

    def _applied(self, problem: Problem, signal: np.ndarray, names: Collection[str]) -> Problem:
        """Set the shared errors of these ``names`` for an image with this ``signal``."""
        space, absorption = problem.errors.space, self.absorption
        # A dark level in the excitation lowers the ratio, as that in the emission raises it.
        dark = self.pixels * (1 - self.dark_in_excitation * signal.clip(0, 1)) / self._positive_excitation
        # The part of the emission's absorption that only scales the signal would let the prior shrink the
        # image. So it is not fitted, and widens the intervals instead. That part is the mean slope, in
        # which readings under half the root mean square count little.
        weights = signal**2 / (signal**2 + space.dot(signal, signal) / space.size(signal) / 4 + 1e-300)
        mean_slope = space.total(np.sum(weights * absorption.slopes)) / (space.total(weights.sum()) or 1.0)
        by_absorption = signal * (absorption.slopes - mean_slope)
        log_factor_std = np.hypot(
            _FITTED_STD, (_BY_SCATTERING if self.timed else 1) * _MISATTRIBUTED * absorption.log_factor
        )
        shared = (
            SharedError("dark", dark[:, None], optional=True),
            SharedError("leak", np.ones((len(signal), 1)), optional=True),
            SharedError(
                "emission_mua", by_absorption[:, None], _LOG_FACTOR_STD, optional=not absorption.log_factor
            ),
        )
        return replace(problem, renew=self.renew).with_errors(
            shared=tuple(error for error in shared if error.name in names),
            image_std={**self.image_std, "emission_mua": log_factor_std * abs(mean_slope)},
        )

    def _variance_components(self, problem: Problem, predicted: np.ndarray) -> dict[str, np.ndarray]:
        """Return the shapes of the ratios' variance: chiefly the emission's, over the squared excitation."""
        ratios, light, errors = np.abs(predicted + self.offset), self._positive_excitation, problem.errors
        shapes = {
            name: shape / light**2 for name, shape in detector_noise(ratios * light, self.pixels).items()
        }
        shapes["absolute"] = np.ones(len(ratios))
        if errors.space.total(np.count_nonzero(self.log_variances)):
            shapes["excitation"] = ratios**2 * self.log_variances
        if problem.noise is not None and np.any(problem.noise.absolute):
            shapes["stated"] = stated_errors(problem.model, ratios, errors.live, problem.noise).std ** 2
        return shapes

    @property
    def _positive_excitation(self) -> np.ndarray:
        return np.where(self.excitation > 0, self.excitation, 1e100)


def _leak_and_dark(iterate: Iterate) -> Findings:
    """Report the leak and the dark level, if the readings have shown them."""
    found = iterate.shared_coefficients
    return Findings(recovered={name: float(found[name][0]) for name in ("leak", "dark") if name in found})
