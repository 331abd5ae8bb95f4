"""Calibrates a model by its excitation readings: screen them, fit the optics if need be, and screen again."""

from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from ...engine.problem.findings import Findings
from ...errors import InputError
from ...fem.domain import Domain
from ...geometry.arrays import MeshArrays
from ...geometry.coarsening import coarsened
from ...solvers.robust import OUTLIER_THRESHOLD
from ..medium import Medium
from ..transport.diffusion import Diffusion
from ..transport.fields import Excitation
from ..transport.solver import LightSolver
from .approximation import PRIORS, log_gap
from .arrivals import Arrivals
from .basis import OpticsBasis
from .optics_fit import OpticsFit, fit_optics
from .priors import LOG_MUA_STD, LOG_MUSP_STD, POSITION_STD
from .scattering import shrunk_scattering
from .screening import Screening, screen

_MOST_VERTICES = 60_000  # of the fit's mesh: a few hundred parameters need no more
_LEVERAGE = 3.0  # an error of the model changes amounts about so many times more than it does the excitation


@dataclass(frozen=True, eq=False)
class Calibration:
    """The outcome of a calibration.

    Attributes:
        screening: Of the readings, against the ``excitation`` that is to be used.
        image_std: By cause, how uncertain the logarithm of an amount is left: a number, or one for each of
            this rank's vertices.
        factors: Those on the stated ``mua`` and ``musp`` in this rank's cells, if the optics were fitted.
        ratio_correction: The factors that take the model's Born ratios towards those of real light.
    """

    excitation: Excitation
    screening: Screening
    findings: Findings
    image_std: dict[str, np.ndarray | float] = field(default_factory=dict)
    factors: tuple[np.ndarray, np.ndarray] | None = None
    ratio_correction: np.ndarray | float = 1.0


def calibrate(
    stated: Excitation,
    samples: np.ndarray | None,
    *,
    vouched: bool,
    light: str,
    arrivals: Arrivals | None = None,
) -> Calibration:
    """Calibrate by the measured ``samples``, if there are any. ``light`` names the user's transport equation.

    Optics that are ``vouched`` for stay as stated. So do those that the readings confirm: they were probably
    measured, although the readings test little more than their attenuation ``mu_eff``. Either way, amounts
    are left uncertain in proportion to the misfit. Optics that nothing confirms keep their prior uncertainty.
    With ``arrivals`` the optics are always fitted, since times test what the attenuation cannot.
    """
    screening, medium = screen(stated, samples), stated.light.medium
    findings, misfit_std = screening.findings, min(_LEVERAGE * screening.misfit, LOG_MUSP_STD)
    unconfirmed = Calibration(
        stated, screening, findings, {"musp": medium.domain.local(medium.prior_std[1], "musp_std")}
    )
    if vouched:
        findings += Findings(warnings=list(filter(None, [screening.mismatch])))
        unseen = stated.light.transport.typical_error() if screening.light is None else misfit_std
        return Calibration(stated, screening, findings, {"light": unseen})
    if screening.light is None or findings.faults:
        return unconfirmed
    if not screening.mismatch and not arrivals:
        return Calibration(stated, screening, findings, {"light": misfit_std})
    fitted = _fitted(stated, screening, samples, light, arrivals)
    if faults := fitted.findings.faults:
        return replace(unconfirmed, findings=replace(findings, faults=faults[:1]))
    return fitted


def _fitted(
    stated: Excitation,
    screening: Screening,
    samples: np.ndarray | None,
    light: str,
    arrivals: Arrivals | None,
) -> Calibration:
    """Fit the optics and the positions by diffusion, on a mesh of the fit's own size, and screen again."""
    assert screening.light is not None
    medium, live = stated.light.medium, np.isfinite(screening.light)
    basis, own = OpticsBasis(medium.domain), stated
    if (domain := _fit_domain(medium.domain)) is not medium.domain or light == "sp3":
        own = Excitation(LightSolver(Diffusion(medium.on(domain))), stated.instrument.on(domain))
    fine, coarse = (e.instrument.for_calibration(live)[0].read(e.exitance) for e in (stated, own))
    coarsening = log_gap(fine, coarse) * (domain is not medium.domain)
    optics_std = [basis.prior_std(std) for std in medium.prior_std]
    own_basis = basis if domain is medium.domain else OpticsBasis(domain, basis)
    fit = fit_optics(own, own_basis, screening.light, screening.sound, coarsening, optics_std, arrivals)

    x, musp_std = shrunk_scattering(fit)
    factors, shifts = fit.model.factors(x, basis), fit.model.shifts(x)
    solver = fit.model.light if own is stated else stated.light  # whichever has the factor's ordering
    excitation = Excitation(solver.in_medium(medium.scaled(*factors)), stated.instrument.moved(*shifts))
    shares = dict(zip(PRIORS, x[fit.model.parts["errors"]], strict=True))
    correction, light_std = _towards_sp3(fit, light)
    # What the final model has itself is no error of it.
    shares["transport"] -= light == "sp3"
    shares |= {} if domain is medium.domain else {"mesh": 0.0, "coarsening": 0.0}
    again = screen(excitation, samples, known_error=fit.errors.columns @ list(shares.values()))

    labels = medium.domain.region_labels
    musp_std = medium.domain.local(
        dict(zip(labels, musp_std, strict=True)) if labels else musp_std[0], "musp"
    )
    findings = (
        again.findings
        + _implausible(medium.domain, factors, shifts)
        + _optics_by_region(medium, excitation.light.medium)
    )
    findings += Findings(warnings=fit.warnings, recovered={"sp3_share": fit.sp3_share})
    if fit.drift is not None:
        findings += Findings(recovered={"drift_ps": 1000 * fit.drift})
    return Calibration(
        excitation, again, findings, {"musp": musp_std, "light": light_std}, factors, correction
    )


def _fit_domain(domain: Domain) -> Domain:
    """Coarsen a large mesh. One that would lose its shape stays as fine as it must."""

    def smaller() -> MeshArrays:
        arrays = domain.arrays
        with suppress(InputError):
            while np.count_nonzero(arrays.used) > _MOST_VERTICES:
                arrays = coarsened(arrays)
        return arrays

    if domain.vectors.total(domain.size) <= _MOST_VERTICES:
        return domain
    return Domain.from_arrays(domain.on_root(smaller), domain.comm)


def _towards_sp3(fit: OpticsFit, light: str) -> tuple[np.ndarray | float, float]:
    """Return the factors on the Born ratios for the fitted share of SP3, and the std that they leave."""
    share = fit.sp3_share
    taken = {"auto": share, "diffusion": 0.0, "sp3": 1.0}[light]
    # SP3 itself leaves about a third of diffusion's error.
    doubt = np.linalg.norm([share - taken, (share * (1 - share)) ** 0.5, share / 3])
    gap = fit.errors.born_ratio
    return np.exp(taken * gap) if light == "auto" else 1.0, float(doubt * np.mean(gap**2) ** 0.5)


def _implausible(domain: Domain, fitted: tuple[np.ndarray, np.ndarray], moves: list[np.ndarray]) -> Findings:
    """Word fitted optics or positions that lie over three prior standard deviations from those stated."""
    warnings, faults, total = [], [], domain.vectors.total
    for name, factors, std in zip(("mua", "musp"), fitted, (LOG_MUA_STD, LOG_MUSP_STD), strict=True):
        if abs(mean := total(np.log(factors).sum()) / total(len(factors))) > OUTLIER_THRESHOLD * std:
            warnings.append(
                f"The fitted {name} is {np.exp(mean):.2g} times the stated one. Unless that was a poor "
                "guess, the units of the mesh or of the optics are wrong."
            )
    if (shift := max(np.median(np.abs(shifts)) for shifts in moves)) > OUTLIER_THRESHOLD * POSITION_STD:
        faults.append(
            f"To explain the excitation, most optodes or views must move by {shift:.2g} mm or more. Check "
            "their places, their order and the mesh's outline."
        )
    return Findings(faults=faults, warnings=warnings)


def _optics_by_region(stated: Medium, fitted: Medium) -> Findings:
    """Report the fitted optics as maps, and their mean in each region beside the stated one."""
    domain, names = stated.domain, ("mua", "musp")
    arrays, total, region = domain.arrays, domain.vectors.total, domain.cell_regions
    cells = domain.cell_vertices[: len(region)]
    volumes = np.abs(np.linalg.det(arrays.points[cells[:, 1:]] - arrays.points[cells[:, :1]]))

    def means(medium: Medium, name: str, places: np.ndarray, count: int) -> np.ndarray:
        """Average a coefficient by volume over the cells of each place: a region, or a vertex."""
        amounts, sizes = (
            total(np.bincount(places.ravel(), values.repeat(places[0].size), count))
            for values in (volumes * domain.cell_values(getattr(medium, name)), volumes)
        )
        return amounts / sizes.clip(1e-300)

    labels = [arrays.region_names.get(label, str(label)) for label in domain.region_labels] or ["body"]
    columns = {
        key: np.column_stack([means(medium, name, region, len(labels)) for name in names]).tolist()
        for key, medium in (("stated", stated), ("fitted", fitted))
    }
    table = [
        {"region": label, **{key: dict(zip(names, rows[k], strict=True)) for key, rows in columns.items()}}
        for k, label in enumerate(labels)
    ]
    maps = {f"fitted_{name}": means(fitted, name, cells, len(arrays.points)) for name in names}
    return Findings(recovered={"optics": table}, maps=maps)
