"""A short pulse's light at any complex rate ``z``, and the transfer functions ``H(z)`` of pairs of fibres.

The Laplace transform obeys ``(K + z M) u = q``. With ``T = (K + s M)^-1 M`` for one real shift ``s``, that is
``u(z) = (I + (z - s) T)^-1 u(s)``. Lanczos's method in the inner product of ``M`` reduces ``T`` to a small
matrix for each load (a shift-and-invert Krylov space), after which every ``z`` costs next to nothing.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ...fem.row_matrix import RowMatrix
from .fields import Fields
from .solver import LightSolver
from .transport import Transport

_SHIFT = 6.0  # 1/ns: amid the rates that a response of 100 ps lets through
_STEPS = 30


class Pulse:
    """The fields of the ``loads``, as a function of ``z`` in 1/ns."""

    def __init__(self, transport: Transport, loads: Any) -> None:
        light, total = LightSolver(transport, damping=_SHIFT), transport.medium.domain.vectors.total
        mass = RowMatrix.of(light.time_form(*light.arguments()))
        fields = light.solve(loads)
        basis = np.zeros((fields.shape[1], _STEPS, len(fields)))
        reduced, norms = np.zeros((len(basis), _STEPS, _STEPS)), []
        for step in range(_STEPS):
            weighted = mass @ fields
            norms.append(np.sqrt(total(np.sum(fields * weighted, axis=0))).clip(1e-300))
            basis[:, step], known = (fields / norms[-1]).T, basis[:, : step + 1]
            fields = light.solve(weighted / norms[-1])
            # Twice, since once leaves rounding errors that would outshine the far light.
            for _ in range(2):
                parts = total(known @ (mass @ fields).T.copy()[:, :, None])
                fields = fields - (parts.swapaxes(1, 2) @ known)[:, 0].T
                reduced[:, : step + 1, step] += parts[:, :, 0]
        light.release()
        self._ritz_values, vectors = np.linalg.eigh(reduced, UPLO="U")
        self._basis, self._mixing = basis, (vectors * vectors[:, :1] * norms[0][:, None, None]).swapaxes(1, 2)

    def at(self, z: complex) -> np.ndarray:
        """Return a complex field for each load."""
        factors = 1 / (1 + (z - _SHIFT) * self._ritz_values)
        parts = np.stack([factors.real, factors.imag], axis=1) @ self._mixing @ self._basis
        return (parts[:, 0] + 1j * parts[:, 1]).T


class Transfer:
    """The pulsed light of some of the ``pairs`` that the ``fields`` are read at; by default of all."""

    def __init__(self, fields: Fields, pairs: Any = slice(None)) -> None:
        readout, self._transport = fields.readout, fields.light.transport
        (sources, detectors), ends = zip(
            *(np.unique(end, return_inverse=True) for end in readout.pairs[pairs].T), strict=True
        )
        self._readout = replace(
            readout,
            profiles=readout.profiles[:, detectors],
            pairs=np.column_stack(ends),
            sources=len(sources),
        )
        self._sources = Pulse(self._transport, fields.loads[:, sources])

    def direct(self, z: complex) -> np.ndarray:
        """Return the readings of the sources' own light."""
        return self._readout.read(self._transport.exitance(self._sources.at(z)))

    def fluorescent(
        self, outgoing: Transport, dye: np.ndarray, lifetimes: np.ndarray
    ) -> Callable[[complex], np.ndarray]:
        """Return that of the emission, for the yield ``dye / (1 + z lifetimes)`` at this rank's vertices."""
        detectors = Pulse(outgoing, outgoing.detector_loads(self._readout.profiles))

        def emitted(z: complex) -> np.ndarray:
            powers = outgoing.medium.domain.mass * dye / (1 + z * lifetimes)
            sources = self._transport.fluence(self._sources.at(z)) * powers[:, None]
            return self._readout.pick(sources.T @ outgoing.fluence(detectors.at(z)))

        return emitted
