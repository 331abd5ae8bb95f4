"""The forward model of diffuse optical tomography: from absorption and scattering to log light."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ...engine.problem.model import NO_NUISANCE, Model, Quantity
from ...fem.domain import Domain
from ...geometry.neighbours import point_tree
from ...geometry.optodes import Optodes
from ...light import modulation, phase
from ...light.instruments.sampled_fibres import SampledFibres, WidenedFibres
from ...light.medium import Medium
from ...light.settings import ANISOTROPY
from ...light.tissue import Tissue
from ...light.transport.choice import transport_named
from ...light.transport.diffusion import Diffusion
from ...light.transport.fields import Excitation, Fields
from ...light.transport.mesh_error import quadratic_exitance
from ...light.transport.sensitivity import OpticsJacobian, stacked
from ...light.transport.solver import LightSolver
from ...solvers.operators import Linearisation, Operator
from .smooth_fit import FEW_READINGS

_COARSEST = 1.8  # cell size over the depth in which light falls by 1/e; beyond it exact quadrature oscillates
_NEAR = 0.09  # of the body's diameter: the distance from an optode within which the prior's weight rises
_PROBES, _DEEP_SHARE = 24, 0.05  # of all the sensitivity, that lies where the prior has no further weight
_GUESS_STD = {"mua": 0.7, "musp": 0.4}  # of the logarithm of a first guess


class OpticalModel(Model):
    """Predicts the log amplitudes, and then any phases. ``DiffuseOptics`` describes the arguments.

    Attributes:
        stated: The first guess, as parameters.
        kinds: The name and the frequency of each kind of reading that a pair has.
        frequency: The highest of the ``frequencies``.
    """

    modality = "dot"

    def __init__(
        self,
        mesh: Any,
        *,
        sources: Optodes,
        detectors: Optodes,
        optics: Tissue,
        frequency: float | Sequence[float],
        refractive_index: Any = 1.4,
        pairs: Any = None,
        unknowns: Sequence[str] | None = None,
        gain: str = "auto",
        shot_noise: bool = False,
        mesh_correction: bool = True,
        light: str = "diffusion",
        g: float = ANISOTROPY,
    ) -> None:
        self.frequencies = frequencies = modulation.frequencies_of(frequency)
        modulation.check_choices(frequency=frequencies[-1], gain=gain)
        self.frequency, self.unknowns = frequencies[-1], modulation.unknown_fields(unknowns, frequencies[-1])
        self.gain, self.shot_noise, self.mesh_correction = gain, shot_noise, mesh_correction
        self.domain = domain = Domain.of(mesh)
        self.quantities = tuple(
            Quantity(name, "1/mm", logarithmic=True, background_std=_GUESS_STD[name])
            for name in self.unknowns
        )
        self.medium = medium = Medium.of(domain, optics, refractive_index, g=g)
        self.stated = np.concatenate([domain.local(getattr(optics, name), name) for name in self.unknowns])
        self.instrument = SampledFibres(domain, sources, detectors, pairs)
        self.distances = self.instrument.distances()
        modulated = ("log amplitude" if frequencies[0] else "log modulation", "phase")
        self.kinds = [(name, f) for f in frequencies for name in (modulated if f else ["log amplitude"])]
        differences = np.eye(len(self.kinds))
        differences[:, 0] -= [name == "log modulation" for name, _ in self.kinds]
        self._differences = sparse.kron(
            sparse.csr_matrix(differences), sparse.identity(len(self.distances)), "csr"
        )
        self.count = len(self.kinds) * len(self.distances)
        # Exact quadrature is that of TOAST and NIRFAST, which have no case of several frequencies to match.
        lumping = (
            1.0
            if domain.arrays.spacing * medium.mean_attenuation() > _COARSEST
            else 0.5 * (len(frequencies) > 1)
        )
        self.light, self._transport = light, transport_named(light, self._medium_of(self.stated), lumping)
        self._latest: tuple[np.ndarray, list[Fields]] | None = None

    def forward(self, parameters: np.ndarray, nuisance: np.ndarray = NO_NUISANCE) -> np.ndarray:
        """Return the log amplitudes, and any phases, unwrapped along their trend with distance."""
        logs = [np.log(fields.readings + 1e-300 + 0j) for fields in self.fields(parameters)]
        return self.by_kind(
            [
                log.real + 1j * (f and phase.unwrapped(log.imag, self.distances, f))
                for log, f in zip(logs, self.frequencies, strict=True)
            ]
        )

    def by_kind(self, logarithms: Any) -> np.ndarray:
        """Arrange each frequency's complex logarithms, which may have a row for each frame, as readings."""
        parts = [stacked(log) if f else log.real for log, f in zip(logarithms, self.frequencies, strict=True)]
        return (self._differences @ np.hstack(parts).T).T

    def linearise(self, parameters: np.ndarray, nuisance: np.ndarray = NO_NUISANCE) -> Linearisation:
        """Return the prediction, and its Jacobian from the stored fields of the sources and the detectors."""
        blocks = [self._jacobian.operator(fields, self.unknowns) for fields in self.fields(parameters)]
        ends, differences = np.cumsum([block.shape[0] for block in blocks[:-1]]), self._differences
        joined = Operator(
            (self.count, len(parameters)),
            lambda x: differences @ np.concatenate([block.matvec(x) for block in blocks]),
            lambda y: np.sum(
                [b.rmatvec(part) for b, part in zip(blocks, np.split(differences.T @ y, ends), strict=True)],
                axis=0,
            ),
            self.domain.vectors,
        )
        return Linearisation(self.forward(parameters), joined if len(ends) else blocks[0])

    @cached_property
    def usable(self) -> np.ndarray:  # type: ignore[override]
        """Mask the readings of the right sign.

        On a mesh too coarse for the optics, the light can change it.
        """
        angles = np.angle(self.fields(self.stated)[-1].readings)
        if self.frequency:
            angles -= phase.trend(angles, self.distances, self.frequency)
        return np.tile(np.cos(angles) > -0.5, len(self.kinds))

    def on(self, domain: Domain, optics: Tissue | None = None) -> "OpticalModel":
        """Build the same experiment on another mesh, or with other ``optics``."""
        mua, musp, index = self.medium.on(domain).given
        return OpticalModel(
            domain,
            sources=self.instrument.sources,
            detectors=self.instrument.detectors,
            optics=optics or Tissue(mua=mua, musp=musp),
            frequency=self.frequencies,
            refractive_index=index,
            pairs=self.instrument.pairs,
            unknowns=self.unknowns,
            gain=self.gain,
            shot_noise=self.shot_noise,
            mesh_correction=self.mesh_correction,
            light=self.light,
            g=self.medium.anisotropy,
        )

    def guessing(self, parameters: np.ndarray) -> "OpticalModel":
        """Build the same experiment with another first guess, on which the sources' depth depends."""
        medium = self._medium_of(parameters)
        return self.on(self.domain, Tissue(mua=medium.mua, musp=medium.musp))

    @cached_property
    def distortion(self) -> float:
        """Return the relative error of linear elements, ``(mu_eff h)^2 / 3`` for cells of the size ``h``.

        That is the scatter of the log amplitudes about the closed form of a half space.
        """
        return (self.medium.mean_attenuation() * self.domain.arrays.spacing) ** 2 / 3

    @property
    def scarcity(self) -> float:
        """Return 1 for readings too few to resolve a size in 3D, falling to 0 at three times as many."""
        return float(
            np.interp(self.count, (FEW_READINGS, 3 * FEW_READINGS), (self.domain.arrays.dimension - 2, 0))
        )

    def prior_weights(self) -> np.ndarray:
        """Weigh the prior more next to the optodes, where the least change would absorb any error of them.

        Few readings leave the depth to the prior, which would choose the shallow image for its lesser amount.
        So it is then also weighed by the root of the sensitivity, the norm of the Jacobian's column.
        """
        arrays, cells = self.domain.arrays, self.domain.cell_vertices[: self.domain.cell_space.dof_dset.size]
        optodes = point_tree(np.vstack(list(self.instrument.markers.values())))
        distances = optodes.query(arrays.points[cells].mean(axis=1))[0]
        weights, domain = 1 + np.minimum(_NEAR * arrays.diameter / distances, 10.0) ** 3, self.domain
        if not self.scarcity:
            return weights
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, self.count)) * self.usable
        norms = np.sqrt(
            sum(row[: domain.size] ** 2 for row in map(self.linearise(self.stated).jacobian.rmatvec, signs))
        )
        deep = domain.vectors.quantile(norms / domain.mass, _DEEP_SHARE, norms)
        return weights * np.maximum(1, domain.cell_means(norms / domain.mass) / deep) ** (self.scarcity / 2)

    def mesh_errors(self, background: np.ndarray) -> np.ndarray:
        """Return two columns: what quadratic elements add to the readings, and what slightly wider optodes
        do.
        """
        return self.by_kind(list(map(self._log_gaps, self.fields(background)))).T.clip(-2.0, 2.0)

    def fields(self, parameters: np.ndarray) -> list[Fields]:
        """Solve at each frequency. The last fields are kept, for the point that a line search ends at."""
        if self._latest is None:  # the sources keep the depth that the first guess gives them
            solvers = [LightSolver(self._transport, frequency) for frequency in self.frequencies]
            self._latest = self.stated, [Excitation(solver, self.instrument) for solver in solvers]
        if self.domain.vectors.total(int(not np.array_equal(self._latest[0], parameters))):
            medium = self._medium_of(parameters)
            self._latest = parameters.copy(), [fields.in_medium(medium) for fields in self._latest[1]]
        return self._latest[1]

    def _log_gaps(self, fields: Fields) -> np.ndarray:
        fibres, frequency = self.instrument, fields.light.frequency
        if self.light == "sp3":  # whose error is nearly that of diffusion, for which there is an estimate
            diffusion = Diffusion(fields.light.medium, self._transport.lumping)
            fields = Excitation(LightSolver(diffusion, frequency), fibres)
        wider = Excitation(
            fields.light, WidenedFibres(self.domain, fibres.sources, fibres.detectors, fibres.pairs)
        )
        ratios = np.array([fields.readout.read(quadratic_exitance(fields, fibres)), wider.readings]) / (
            fields.readings + 1e-300
        )
        return np.log(ratios if frequency else ratios.clip(1e-300))

    @cached_property
    def _jacobian(self) -> OpticsJacobian:
        return OpticsJacobian(self._transport, on_cells=False)

    def _medium_of(self, parameters: np.ndarray) -> Medium:
        parts = map(self.domain.function, np.split(parameters, len(self.unknowns)))
        return self.medium.with_optics(**dict(zip(self.unknowns, parts, strict=True)))
