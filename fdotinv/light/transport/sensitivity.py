"""The Jacobian of the readings' logarithms by absorption and scattering, by the adjoint method.

If the form ``a`` of the equation changes by ``da``, the reading of source ``s`` and detector ``d`` changes by
``-da(u_s, g_d)``, for the source's field ``u_s`` and the detector's adjoint field ``g_d``.
"""

from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse

from ...fem.backend import fd
from ...fem.edges import EdgeProducts, Edges
from ...solvers.operators import WHOLE, Operator
from ..modulation import FIELDS
from .diffusion import reaction_form
from .fields import Fields
from .transport import Term, Transport


def stacked(values: np.ndarray) -> np.ndarray:
    """Put the real parts and then, if they are complex, the imaginary parts along the last axis."""
    return np.hstack([values.real, values.imag]) if np.iscomplexobj(values) else values


class OpticsJacobian:
    """Holds ``da`` as sparse matrices from changes of the optics to weights on the mesh's edges.

    Those are assembled once, and serve any medium on the mesh. The changes are given ``on_cells``, or else at
    the vertices.
    """

    def __init__(self, transport: Transport, *, on_cells: bool) -> None:
        domain = transport.medium.domain
        self._edges = edges = Edges(domain)
        cell = fd.TestFunction(domain.cell_space)
        change = cell if on_cells else fd.TestFunction(edges.broken)
        self._mass = edges.weights(lambda u, w: reaction_form(change, u, w, lumping=transport.lumping))
        self._stiffness = edges.weights(
            lambda u, w: cell * fd.inner(fd.grad(u), fd.grad(w)) * fd.dx(degree=0)
        )
        self._cell_means = sparse.identity(self._stiffness.shape[1]) if on_cells else edges.cell_means()

    def operator(self, fields: Fields, unknowns: tuple[str, ...]) -> Operator:
        """Return the matrix-free Jacobian by the vertex values of ``"mua"``, ``"musp"`` or both in turn."""
        edges, readout, domain = self._edges, fields.readout, self._edges.domain
        terms, inverse = self._terms(fields), 1 / (fields.readings + 1e-300)
        products = cache(
            lambda: [EdgeProducts(edges, sources, detectors) for *_, sources, detectors in terms]
        )

        def matvec(direction: np.ndarray) -> np.ndarray:
            parts = dict(
                zip(unknowns, map(edges.update_halo, direction.reshape(len(unknowns), -1)), strict=True)
            )
            changes = [parts.get(name, np.zeros(len(edges.vertices))) for name in FIELDS]
            tables = [
                stored.table(self._weights(term, slope, *changes))
                for (term, slope, *_), stored in zip(terms, products(), strict=True)
            ]
            return stacked(-inverse * readout.pick(np.sum(tables, axis=0)))

        def rmatvec(readings: np.ndarray) -> np.ndarray:
            values = [1, 1j] @ readings.reshape(2, -1) if fields.light.frequency else readings
            table, gradients = readout.table(-inverse.conj() * values), np.zeros((2, len(edges.vertices)))
            for (term, slope, *_), stored in zip(terms, products(), strict=True):
                weights = stored.weights(table)
                gradients += np.outer(term.absorption, self._mass.T @ weights)
                gradients += np.outer(
                    term.diffusivity_by, self._cell_means.T @ (slope @ (self._stiffness.T @ weights))
                )
            return np.concatenate([edges.accumulate_halo(gradients[FIELDS.index(name)]) for name in unknowns])

        def absorption_columns(vertices: np.ndarray) -> np.ndarray:
            """Approximate some columns by vertex quadrature, and by the absorption of the fluence alone."""
            (source, detector), (*_, sources, detectors) = readout.pairs.T, terms[0]
            weighted = -domain.mass[vertices, None] * sources[vertices]
            return stacked(weighted.take(source, 1) * detectors[vertices].take(detector, 1) * inverse)

        shape = (len(stacked(inverse)), len(unknowns) * domain.size)
        return Operator(
            shape,
            matvec,
            rmatvec,
            domain.vectors,
            columns=absorption_columns if unknowns == ("mua",) else None,
        )

    def matrix(self, fields: Fields, mua: sparse.spmatrix, musp: sparse.spmatrix) -> np.ndarray:
        """Form the Jacobian's product with each column of changes. Each costs as much as it has entries."""
        columns = np.zeros((mua.shape[1], len(fields.readings)), fields.readings.dtype)
        pick = replace(fields.readout, vertices=WHOLE).pick  # the ranks' parts are added up once, at the end
        for term, slope, *pair in self._terms(fields):
            sources, detectors = map(self._edges.with_halo, pair)
            for column, weights in zip(columns, self._weights(term, slope, mua, musp).T.tocsr(), strict=True):
                differences = self._edges.differences[weights.indices]
                change = (differences.T @ differences.multiply(weights.data[:, None])).tocsr()
                near = np.flatnonzero(np.diff(change.indptr))
                column -= pick((change[near] @ sources).T @ detectors[near])
        return stacked(self._edges.domain.vectors.total(columns) / (fields.readings + 1e-300)).T

    def load_changes(
        self, transport: Transport, field: np.ndarray, mua: sparse.spmatrix, musp: sparse.spmatrix
    ) -> np.ndarray:
        """Return ``-da(u, .)`` for one ``field`` ``u``, with a column for each change of the optics.

        The field's derivatives are the solutions for these loads, which suits few sources and many detectors.
        """
        edges, loads = self._edges, np.zeros((len(field), mua.shape[1]))
        for term in transport.derivative_terms():
            values = edges.update_halo(field.reshape(edges.domain.size, -1) @ term.combination)
            weights = self._weights(term, self._slope(term), mua, musp)
            parts = (edges.sums @ (sparse.diags(edges.differences @ values) @ weights)).toarray()
            loads -= np.kron(
                np.column_stack(list(map(edges.accumulate_halo, parts.T))), term.combination[:, None]
            )
        return loads

    def _slope(self, term: Term) -> Any:
        """Return a term's ``diffusivity`` as a diagonal matrix on the cells."""
        diffusivity = fd.Constant(0.0) if term.diffusivity is None else term.diffusivity
        return sparse.diags(self._edges.domain.cell_values(diffusivity))

    def _weights(self, term: Term, slope: Any, mua: Any, musp: Any) -> Any:
        """Return one term of ``da`` on the edges, for changes that are vectors or sparse columns."""
        absorption, diffusivity = (
            by_mua * mua + by_musp * musp for by_mua, by_musp in (term.absorption, term.diffusivity_by)
        )
        return self._stiffness @ (slope @ (self._cell_means @ diffusivity)) + self._mass @ absorption

    def _terms(self, fields: Fields) -> list[tuple[Term, Any, np.ndarray, np.ndarray]]:
        """Return each term with its ``diffusivity`` as a diagonal matrix on the cells, and its two sets of
        fields.
        """
        transport, domain, terms = fields.light.transport, self._edges.domain, []
        for term in transport.derivative_terms():
            pair = (fields.sources, fields.detectors)
            if transport.components > 1:
                pair = tuple(
                    term.combination @ part.reshape(domain.size, transport.components, -1) for part in pair
                )  # type: ignore[assignment]
            terms.append((term, self._slope(term), *pair))
        return terms
