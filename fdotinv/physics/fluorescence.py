"""Fluorescence diffuse optical tomography: from the yield to the Born ratio."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..errors import InputError, suggest
from ..geometry.domain import Domain
from ..geometry.optodes import Optodes
from ..solvers.operators import Linearisation, Map, Operator
from .diffusion import Medium
from .field_solver import FieldSolver
from .model import NO_NUISANCE, Model, Quantity
from .probe import Probe
from .stored_fields import FieldProducts
from .tissue import Tissue

_MOST_STORED_DETECTORS = 1500  # beyond this, a block solve over the sources is the cheaper product
_SINGLE_RANGE = 1e24  # of the excitation readings, that single precision can span


class Fluorescence(Model):
    """The linear map from the fluorescence yield (1/mm) to emission over excitation readings.

    Args:
        mesh: From ``read_mesh`` or ``make_mesh``, or any Firedrake mesh of triangles or tetrahedra.
        sources: Where light enters.
        detectors: Where it is read.
        excitation: The optics at the sources' wavelength.
        emission: The optics at the fluorophore's wavelength; by default the same.
        refractive_index: Of the body, which lies in air.
        pairs: For each reading, the indices of its source and detector, from 0. By default all the
            detectors of the first source, then those of the second, and so on.
        products: ``"stored"`` keeps a field for each optode, so that a product is one dense
            multiplication. ``"solves"`` solves for every source in each product, and keeps no
            detector's field. ``"auto"`` takes the cheaper.
        precision: Of the stored fields: ``"single"`` or ``"double"``.

    Attributes:
        excitation_readings: The model's own excitation reading for each pair.
        operator: The map, with ``matvec`` and ``rmatvec`` on this rank's vertex values.
    """

    modality = "fdot"
    linear = True
    quantities = (Quantity("yield", "1/mm", nonnegative=True),)
    weight_floor = 1.0  # the weakest readings are mostly the error of the mesh

    def __init__(
        self,
        mesh: Any,
        *,
        sources: Optodes,
        detectors: Optodes,
        excitation: Tissue,
        emission: Tissue | None = None,
        refractive_index: Any = 1.4,
        pairs: Any = None,
        products: str = "auto",
        precision: str = "single",
    ) -> None:
        for name, value, choices in (
            ("products", products, ("auto", "stored", "solves")),
            ("precision", precision, ("single", "double")),
        ):
            if value not in choices:
                raise InputError(f"{name} cannot be '{value}'. {suggest(value, choices)}")
        self.domain = domain = Domain.of(mesh)
        self._optics = excitation, emission, refractive_index
        self._experiment = {"sources": sources, "detectors": detectors, "pairs": pairs, "precision": precision}
        incoming = Medium.of(domain, excitation, refractive_index, "excitation")
        outgoing = Medium.of(domain, emission or excitation, refractive_index, "emission")
        self.probe = Probe(incoming, sources, detectors, pairs)

        solver = FieldSolver(incoming.form())
        fields = solver.solve(self.probe.source_loads)
        self.excitation_readings = self.probe.read(fields)
        self.count = len(self.excitation_readings)
        # On a mesh that is too coarse for the optics, the discrete light can turn negative far from its source.
        self.usable = self.excitation_readings > 0
        born = np.divide(1, self.excitation_readings, out=np.zeros(self.count), where=self.usable)
        if not outgoing.equals(incoming):
            solver.release()
            solver = FieldSolver(outgoing.form())

        if products == "auto":
            products = "stored" if len(detectors) <= _MOST_STORED_DETECTORS else "solves"
        self.products = products
        if products == "stored":
            single = precision == "single" and born.max() * self.excitation_readings.max() < _SINGLE_RANGE
            emitted, transposed = self._by_stored_fields(fields, solver, np.float32 if single else float)
        else:
            emitted, transposed = self._by_solves(fields, solver)
        mass = domain.mass
        self.operator = Operator(
            (self.count, domain.size),
            lambda h: born * emitted(mass * h),
            lambda b: mass * transposed(born * b),
            domain.vectors,
        )

    def _by_stored_fields(self, fields: np.ndarray, solver: FieldSolver, dtype: Any) -> tuple[Map, Map]:
        probe = self.probe
        stored = FieldProducts(fields, solver.solve(probe.detector_loads, dtype), dtype)
        solver.release()
        return lambda h: probe.pick(stored.table(h)), lambda b: stored.density(probe.table(b))

    def _by_solves(self, fields: np.ndarray, solver: FieldSolver) -> tuple[Map, Map]:
        probe = self.probe
        return (
            lambda h: probe.read(solver.solve(fields * h[:, None])),
            lambda b: np.einsum("ij,ij->i", fields, solver.solve(probe.spread(b))),
        )

    def linearise(self, parameters: np.ndarray, nuisance: np.ndarray = NO_NUISANCE) -> Linearisation:
        return Linearisation(self.operator.matvec(parameters), self.operator)

    def on(self, domain: Domain) -> Fluorescence:
        from ..geometry.carrying import carried

        def moved(tissue: Tissue) -> Tissue:
            mua, musp = (carried(value, self.domain, domain) for value in (tissue.mua, tissue.musp))
            return Tissue(mua=mua, musp=musp)

        excitation, emission, index = self._optics
        return Fluorescence(
            domain,
            excitation=moved(excitation),
            emission=emission and moved(emission),
            refractive_index=carried(index, self.domain, domain),
            **self._experiment,
        )

    def labels(self) -> dict[str, np.ndarray]:
        return self.probe.labels()

    def markers(self) -> dict[str, np.ndarray]:
        return self.probe.markers()
