"""The log excitation as a function of the few hundred parameters that a calibration fits."""

from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from ..instruments.readout import Readout
from ..transport.fields import Excitation, Fields
from ..transport.sensitivity import OpticsJacobian
from ..transport.solver import LightSolver
from ..transport.transport import Transport
from .approximation import PRIORS
from .basis import OpticsBasis
from .comparison import indicators


class ExcitationModel:
    """The model ``log(exp(level + gains + errors) light(mua, musp, positions) + dark)`` of the ``used``
    readings.

    A vector of parameters has these ``parts``, which are slices of it:

    - ``mua`` and ``musp``: the logarithm of a factor on the stated value, for the body and for each region.
    - ``positions``: how far each source, and each detector or camera, has slid along the skin, in mm.
    - ``gains`` and ``level``: the logarithm of each channel's gain, and of one that all share.
    - ``errors``: the coefficients of the approximation errors.
    - ``dark``: a dark level, in units of the ``faint`` readings, which it cannot much exceed.
    - ``smooth``: the logarithm of a further factor on ``mua``, at the knots of a coarse grid.

    Attributes:
        errors: The columns of the approximation errors, which are zero until the fit sets them.
        sp3_share: The index of the coefficient of the gap between SP3 and diffusion.
        light: The solver in the optics of the last call.
        rows: This rank's share of the used readings. It holds only these rows of the Jacobian.
    """

    def __init__(
        self, stated: Excitation, basis: OpticsBasis, live: np.ndarray, used: np.ndarray, faint: float
    ) -> None:
        instrument = stated.instrument
        self._stated, self._live, self._used, self._faint = stated, live, used, faint
        self.light, self._domain = stated.light, instrument.domain
        self.rows = slice(self._domain.comm.rank, None, self._domain.comm.size)
        self.basis, self.errors = basis, np.zeros((len(used), len(PRIORS)))
        self._by_optics = OpticsJacobian(stated.light.transport, on_cells=True)

        pairs = instrument.for_calibration(live)[0].pairs[used]
        channels = instrument.channels(pairs)
        self._gains = sparse.hstack(
            [indicators(k.index, len(k.names))[:, np.unique(k.index)] for k in channels], "csr"
        )
        # What slides is each source, and each detector or camera.
        self._sliders = (
            indicators(pairs[:, 0], len(instrument.sources)),
            indicators(instrument.mounts[channels[-1].index], len(channels[-1].names)),
        )
        self._sliding = np.flatnonzero(sparse.hstack(self._sliders).getnnz(axis=0))
        self._directions = self._domain.arrays.dimension - 1
        sizes = {
            "mua": basis.regions.shape[1],
            "musp": basis.regions.shape[1],
            "positions": len(self._sliding) * self._directions,
            "gains": self._gains.shape[1],
            "errors": len(PRIORS),
            "level": 1,
            "dark": 1,
            "smooth": basis.hats.shape[1],
        }
        stops = np.cumsum(list(sizes.values())).tolist()
        self.parts = {name: slice(stop - sizes[name], stop) for name, stop in zip(sizes, stops, strict=True)}
        self.sp3_share = self.parts["errors"].start + list(PRIORS).index("transport")
        self.size, self._solved_at = stops[-1], np.zeros(0)

    def factors(self, x: np.ndarray, basis: OpticsBasis) -> tuple[np.ndarray, np.ndarray]:
        """Return the factors on the stated ``mua`` and ``musp`` in this rank's cells of the basis's mesh."""
        return basis.factors(*(x[self.parts[name]] for name in ("mua", "musp", "smooth")))

    def shifts(self, x: np.ndarray) -> list[np.ndarray]:
        """Return the shifts as ``Instrument.moved`` takes them. What has no used reading stays in place."""
        counts = [kind.shape[1] for kind in self._sliders]
        shifts = np.zeros((sum(counts), self._directions))
        shifts[self._sliding] = x[self.parts["positions"]].reshape(self._directions, -1).T
        return [shifts[: counts[0]], shifts[counts[0] :][self._stated.instrument.mounts]]

    def damped(self, rate: float) -> "ExcitationModel":
        """Return the same model for the light's Laplace transform at this ``rate``, in 1/ns."""
        other = copy(self)
        other.light, other._solved_at = LightSolver(self.light.transport, damping=rate), np.zeros(0)
        return other

    def log_light(self, x: np.ndarray) -> np.ndarray:
        """Predict the logarithm of the used readings."""
        # On a mesh too coarse for these optics the faintest light can turn negative.
        light = np.abs(self._fields(x).readings) + 1e-300
        light *= np.exp(
            self._gains @ x[self.parts["gains"]]
            + self.errors @ x[self.parts["errors"]]
            + x[self.parts["level"]]
        )
        return np.log(np.maximum(light + self._faint * x[self.parts["dark"]], light / 10))

    def jacobian(self, x: np.ndarray, *, smooth: bool) -> np.ndarray:
        """Differentiate the ``rows`` of ``log_light``. The last columns, of ``smooth``, are optional."""
        fields, rows = self._fields(x), self.rows
        dark_share = self._faint * np.exp(-self.log_light(x))[rows, None]
        medium, cells, basis = fields.light.medium, self._domain.cell_values, self.basis
        mua, musp = sparse.diags(cells(medium.mua)), sparse.diags(cells(medium.musp))
        patterns = sparse.hstack([basis.in_region, basis.hats]) if smooth else basis.in_region
        by_mua = self._by_optics.matrix(fields, mua @ patterns, sparse.csr_matrix(patterns.shape))[rows]
        by_musp = self._by_optics.matrix(fields, 0 * basis.in_region, musp @ basis.in_region)[rows]
        by_region, by_knot = np.hsplit(by_mua, [len(basis.regions)])
        columns = [by_region @ basis.regions, by_musp @ basis.regions, *self._by_positions(x)]
        columns += [self._gains[rows].toarray(), self.errors[rows], np.ones((len(dark_share), 2)), by_knot]
        jacobian = np.hstack(columns)
        light_share = 1 - dark_share * x[self.parts["dark"]]
        clamped = light_share >= 10  # where log_light ignores the dark level
        jacobian *= np.where(clamped, 1, light_share.clip(0))
        jacobian[:, self.parts["dark"]] = dark_share * ~clamped
        return jacobian

    def excitation(self, x: np.ndarray) -> Excitation:
        """Solve for all the sources, in the optics and at the positions that ``x`` holds."""
        return Excitation(self._fields(x).light, self._stated.instrument.moved(*self.shifts(x)))

    def _fields(self, x: np.ndarray) -> Fields:
        """Solve for the light, unless the optics and the positions are those of the last call."""
        key = np.concatenate([x[: self.parts["positions"].stop], x[self.parts["smooth"]]])
        if not np.array_equal(key, self._solved_at):
            self.light = self.light.in_medium(self._stated.light.medium.scaled(*self.factors(x, self.basis)))
            self._solved = Fields(self.light, *self._optodes(self.light.transport, self.shifts(x)))
            self._solved_at = key
        return self._solved

    def _optodes(self, transport: Transport, shifts: list[np.ndarray]) -> tuple[Any, Readout]:
        """Return the loads of the used sources, and the readout of the used readings, once they have slid."""
        moved = self._stated.instrument.moved(*shifts)
        sources, readout = moved.for_calibration(self._live)[0].only(self._used)
        return transport.beam_loads(moved)[:, sources], readout

    def _by_positions(self, x: np.ndarray) -> list[np.ndarray]:
        """Return a block of columns for each direction on the skin, by a finite difference of the optodes.

        A reading depends on one source and one detector, so all of them can be nudged at once.
        """
        fields, nudge, blocks = self._fields(x), self._domain.arrays.spacing / 10, []
        for step in nudge * np.eye(self._directions):
            loads, readout = self._optodes(
                fields.light.transport, [shifts + step for shifts in self.shifts(x)]
            )
            changes = (
                readout.pick((loads - fields.loads).T @ fields.detectors),
                replace(readout, profiles=readout.profiles - fields.readout.profiles).read(fields.exitance),
            )
            slopes = (change[:, None] / (nudge * fields.readings[:, None] + 1e-300) for change in changes)
            block = sparse.hstack(
                [kind.multiply(slope) for kind, slope in zip(self._sliders, slopes, strict=True)]
            )
            blocks.append(block.tocsr()[self.rows][:, self._sliding].toarray())
        return blocks
