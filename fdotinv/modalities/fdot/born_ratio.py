"""The normalised Born ratio as a linear map of the fluorescence yield (Ntziachristos and Weissleder, 2001).

A source's excitation has the fluence ``u_s``. A dye of yield ``h`` emits ``h u_s``, which travels in the
optics of the emission's wavelength. A reading is the detected emission over the detected excitation, in which
the source's power and the detector's gain cancel.
"""

from functools import cached_property

import numpy as np

from ...engine.problem.model import NO_NUISANCE, Model, Quantity
from ...errors import InputError
from ...fem.domain import Domain
from ...light.medium import Medium
from ...light.transport.fields import Excitation
from ...light.transport.solver import LightSolver
from ...runtime.memory import available_to_all
from ...solvers.operators import WHOLE, Linearisation, Map, Operator

_SINGLE_RANGE = 1e24  # of the excitation readings, that single precision can span
_PRODUCTS_IN_A_RUN = 500
_SENSITIVITY_PROBES = 24
_DEEP_SHARE = 0.25  # of all the sensitivity, that lies where the prior's weight is 1


class Emission:
    """The Born ratios' operator, for one ``excitation`` and one ``medium`` at the emission's wavelength.

    Attributes:
        products: ``"stored"`` if the detectors' adjoint fields are kept, or ``"solves"`` if each product
            solves for every source.
        correction: A factor on each reading, which takes diffusion towards real light.
        rows: This rank's readings. They are all of them, unless the readout is ``distributed``.
    """

    def __init__(
        self,
        excitation: Excitation,
        medium: Medium,
        products: str,
        precision: str,
        *,
        distributed: bool = False,
        correction: np.ndarray | float = 1.0,
        light: LightSolver | None = None,
    ) -> None:
        self.correction = correction
        self.excitation, self.medium, self._asked = excitation, medium, (products, precision)
        self.light = light or excitation.light
        if not medium.equals(self.light.medium):
            self.light.release()
            self.light = self.light.in_medium(medium)
        lit = excitation.readings[excitation.readings > 0]
        single = precision == "single" and lit.max(initial=0) < _SINGLE_RANGE * lit.min(initial=np.inf)
        self._dtype = np.dtype(np.float32 if single else float)
        self.products = self._cheaper(products)
        # Stored fields need every reading on every rank, and are chosen only for few.
        shared = excitation.readout.distributed() if distributed and self.products == "solves" else None
        self._readout, self.rows = shared or excitation.readout, shared.rows if shared else slice(None)
        self.space = medium.domain.vectors if shared else WHOLE

    def changed(
        self,
        excitation: Excitation | None = None,
        medium: Medium | None = None,
        *,
        distributed: bool = False,
        correction: np.ndarray | float = 1.0,
    ) -> "Emission":
        """Build the operator with the same options for another excitation or medium."""
        parts = excitation or self.excitation, medium or self.medium
        products = "solves" if self.space.distributed else self._asked[0]
        return Emission(
            *parts,
            products,
            self._asked[1],
            distributed=distributed or self.space.distributed,
            correction=correction * self.correction,
            light=self.light.in_medium(medium) if medium and not excitation else None,  # with its ordering
        )

    @cached_property
    def operator(self) -> Operator:
        """Return the map from the yield at this rank's vertices to its readings."""
        readings, domain = (self.excitation.readings / self.correction)[self.rows], self.medium.domain
        # On a mesh too coarse for the optics, the discrete light can turn negative far from its source.
        normalise = np.divide(1, readings, np.zeros(len(readings)), where=readings > 0)
        forward, adjoint = self._products()
        return Operator(
            (len(readings), domain.size),
            lambda h: normalise * forward(domain.mass * h),
            lambda b: domain.mass * adjoint(normalise * b),
            domain.vectors,
            self.space,
        )

    def release(self) -> None:
        """If the products are stored, build the ``operator`` now and free the factor that it needed."""
        if self.products == "stored" and self.operator:
            self.light.release()

    def absorption_slopes(self, dye: np.ndarray) -> np.ndarray:
        """Differentiate the log readings of these amounts of ``dye`` by the log of the emission's ``mua``."""
        light, domain, read = self.light, self.medium.domain, self._readout.read
        fields = light.solve(light.transport.source_loads(self.excitation.fluence * dye[:, None]))
        absorbed = (
            light.transport.fluence(fields) * (domain.mass * domain.local(self.medium.mua, "mua"))[:, None]
        )
        emitted, lost = read(light.transport.exitance(fields)), read(light.emitted(absorbed))
        return -np.divide(lost, emitted, np.zeros(len(lost)), where=(emitted > 0) & (lost > 0))

    def _products(self) -> tuple[Map, Map]:
        """Return the map from the dye at each vertex to the detected emission, and its transpose."""
        fluence, light, readout = self.excitation.fluence, self.light, self._readout
        if self.products == "stored":
            return self.excitation.readout.stored_products(fluence, light, self._dtype)
        return (
            lambda h: readout.read(light.emitted(fluence * h[:, None])),
            lambda b: np.einsum("ij,ij->i", fluence, light.importance(readout.adjoint(b))),
        )

    def _cheaper(self, products: str) -> str:
        """Resolve ``"auto"``, and refuse to store fields that would not fit in memory."""
        readout, domain = self.excitation.readout, self.medium.domain
        vertices, fields = len(domain.arrays.points), readout.profiles.shape[1]
        needed, available = 2 * self._dtype.itemsize * fields * vertices, available_to_all(domain.comm)
        # A product by solves takes room too: a load and a field for each source.
        fits = needed <= max(available, 16 * readout.sources * vertices)
        if products == "stored" and not fits:
            raise InputError(
                f"Storing {fields:,} fields takes about {needed / 1e9:.3g} GB, and only "
                f"{available / 1e9:.3g} GB is free. Leave products as 'auto'."
            )
        if products != "auto":
            return products
        # Without a factor each solve is dear, so storing pays as long as it takes fewer than a run would.
        saves_solves = fields < _PRODUCTS_IN_A_RUN * readout.sources and not self.excitation.direct
        return "stored" if fits and (readout.worth_storing or saves_solves) else "solves"


class BornRatio(Model):
    """The model of an ``emission``, with any ``gains`` on its readings."""

    modality = "fdot"
    linear = True
    quantities = (Quantity("yield", "1/mm", nonnegative=True),)

    def __init__(self, emission: Emission, gains: np.ndarray | None = None) -> None:
        self.emission, self.excitation, self._gains = emission, emission.excitation, gains
        self.domain, self.count, self.data_space = (
            emission.medium.domain,
            len(self.excitation.readings),
            emission.space,
        )
        self.excitation_readings, self.usable = (
            self.excitation.readings,
            self.excitation.readings[emission.rows] > 0,
        )
        self.cheap_products = emission.products == "stored"

    @property
    def operator(self) -> Operator:
        """Return the map, with ``matvec`` and ``rmatvec`` on this rank's vertex values."""
        return self.emission.operator if self._gains is None else self.emission.operator.weighted(self._gains)

    def linearise(self, parameters: np.ndarray, nuisance: np.ndarray = NO_NUISANCE) -> Linearisation:
        """Return the Born ratios of this yield, and the operator, which is its own Jacobian."""
        return Linearisation(self.operator.matvec(parameters), self.operator)

    def scatter_data(self, readings: np.ndarray) -> np.ndarray:
        """Select this rank's rows of the readings."""
        return readings[self.emission.rows]

    def gather_data(self, part: np.ndarray) -> np.ndarray:
        """Join the ranks' rows."""
        return np.concatenate(self.domain.comm.allgather(part)) if self.data_space.distributed else part

    def on(self, domain: Domain) -> "BornRatio":
        """Carry the optics and the instrument to another mesh."""
        return BornRatio(self.emission.changed(self.excitation.on(domain), self.emission.medium.on(domain)))

    def prior_weights(self) -> np.ndarray:
        """Weigh the prior by the sensitivity, since near an optode a cheap spike would absorb any error of
        it.

        The sensitivity is the norm of a column of the operator, for readings relative to those of a uniform
        yield. Random signs estimate it (Hutchinson's estimator of the diagonal of ``A^T A``).
        """
        domain, uniform = self.domain, self.uniform_response
        relative = np.divide(1, uniform, out=np.zeros(len(uniform)), where=uniform > 0)
        order = np.argsort(
            np.lexsort(self.excitation.readout.pairs.T)
        )  # a pair's sign, wherever it is listed
        random, squares = np.random.default_rng(0), np.zeros(domain.size)
        for _ in range(_SENSITIVITY_PROBES):
            signs = self.scatter_data(random.choice([-1, 1], self.count)[order])
            squares += self.operator.rmatvec(relative * signs) ** 2
        sensitivity = np.sqrt(squares) / domain.mass
        # Not a quantile by volume, which parts of the body that no light reaches would drag down.
        deep = domain.vectors.quantile(sensitivity, _DEEP_SHARE, sensitivity * domain.mass + 1e-300)
        return np.maximum(1, domain.cell_means(sensitivity) / (deep or np.inf))
