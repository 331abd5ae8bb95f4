"""The diffusion approximation to light transport, with Robin conditions."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ...fem.backend import fd
from ...fem.domain import lumped
from ...geometry.surface import SurfacePoints, nearest_on_surface
from ..instruments.instrument import Instrument
from .transport import Term, Transport


def escape_coefficient(refractive_index: Any) -> Any:
    """Return ``1 / (2 A)``, the exitance over the fluence on the skin of a body in air.

    ``A`` allows for the light that the skin reflects back. It is that of Keijzer, Star and Storchi (Applied
    Optics 27, 1988): 1 at an index of 1, and 2.74386 at 1.4.
    """
    n = np.asarray(refractive_index, dtype=float)
    reflectance, critical_cosine = ((n - 1) / (n + 1)) ** 2, np.sqrt(1 - 1 / n**2)
    return (1 - critical_cosine**2) / (2 / (1 - reflectance) - 1 + critical_cosine**3) / 2


def diffusivity(mua: Any, musp: Any) -> Any:
    """Return the diffusion coefficient ``kappa = 1 / (3 (mua + musp))``."""
    return 1 / (3 * (mua + musp))


def reaction_form(coefficient: Any, u: Any, v: Any, *, lumping: float = 0.5) -> Any:
    """Return ``(coefficient u, v)``, by exact quadrature but for the share ``lumping`` at the vertices.

    On linear elements the one makes light decay too fast and the other too slowly, so their mean is
    much closer to the truth at a distance than either.
    """
    product, share = coefficient * u * v, fd.Constant(lumping)
    return (1 - share) * product * fd.dx(degree=3) + share * product * lumped(fd.dx)


def diffusion_form(u: Any, v: Any, *, kappa: Any, mua: Any, escape: Any, lumping: float = 0.5) -> Any:
    """Return the weak form of ``-div(kappa grad u) + mua u``, with ``kappa du/dn + escape u = 0`` on the
    skin.
    """
    return (
        kappa * fd.inner(fd.grad(u), fd.grad(v)) * fd.dx(degree=1)
        + reaction_form(mua, u, v, lumping=lumping)
        + escape * u * v * fd.ds(degree=2)
    )


class Diffusion(Transport):
    """The diffusion equation, whose one unknown is the fluence rate."""

    @property
    def alpha(self) -> float:
        """Return the weight of the absorption in ``kappa = 1 / (3 (alpha mua + musp))``."""
        return 1.0

    @cached_property
    def escape(self) -> np.ndarray:
        """Return ``1 / (2 A)`` at this rank's vertices."""
        return escape_coefficient(self.medium.refractive_index)

    def form(self, u: Any, v: Any) -> Any:
        """Return the UFL form of continuous light."""
        medium = self.medium
        kappa, escape = diffusivity(self.alpha * medium.mua, medium.musp), medium.domain.function(self.escape)
        return diffusion_form(u, v, kappa=kappa, mua=medium.mua, escape=escape, lumping=self.lumping)

    def absorption_form(self, coefficient: Any, u: Any, v: Any) -> Any:
        """Return ``(coefficient u, v)``."""
        return reaction_form(coefficient, u, v, lumping=self.lumping)

    def derivative_terms(self) -> list[Term]:
        """Return ``d kappa = -3 kappa^2 (alpha d mua + d musp)``, and the change of the absorption itself."""
        kappa = diffusivity(self.alpha * self.medium.mua, self.medium.musp)
        return [Term(np.ones(1), (1, 0), -3 * kappa**2, (self.alpha, 1))]

    def surface_loads(self, instrument: Instrument) -> sparse.csc_matrix:
        """Return the sources' loads.

        A Gaussian source is the inward flux ``profile / (2 A)``, centred above where its beam first scatters.
        One of no width is an isotropic point source of unit power at that place.
        """
        domain, entries, widths = self.medium.domain, instrument.entries, instrument.sources.width
        if entries.beams is None and widths.all():
            return self.detector_loads(instrument.profiles(entries, widths))
        inside = self._first_scattering(entries)
        spots = entries if entries.beams is None else nearest_on_surface(domain.arrays, inside)
        gaussians = self.detector_loads(instrument.profiles(spots, widths))
        if widths.all():
            return gaussians
        points = domain.sampling(inside)[:, domain.file_index].T
        return (gaussians.multiply(widths > 0) + points.multiply(widths == 0)).tocsc()

    def typical_error(self) -> float:
        """Return the body's mean of ``mua / (mua + musp)``, to first order in which diffusion errs."""
        domain = self.medium.domain
        mua, musp = (domain.local(value, "the optics") for value in (self.medium.mua, self.medium.musp))
        return domain.vectors.dot(domain.mass, mua / (mua + musp)) / domain.vectors.total(domain.mass.sum())

    def fluence(self, fields: np.ndarray) -> np.ndarray:
        """Return the fields themselves."""
        return fields

    def source_loads(self, powers: Any) -> Any:
        """Return the powers themselves."""
        return powers

    def exitance(self, fields: np.ndarray) -> np.ndarray:
        """Return ``u / (2 A)``."""
        return self.escape[:, None] * fields

    def detector_loads(self, profiles: Any) -> Any:
        """Return ``profiles / (2 A)``."""
        return (
            (sparse.diags(self.escape) @ profiles).tocsc()
            if sparse.issparse(profiles)
            else self.exitance(profiles)
        )

    def _first_scattering(self, entries: SurfacePoints) -> np.ndarray:
        """Find the points one transport mean free path, ``1 / musp``, along the refracted beams."""
        domain, arrays = self.medium.domain, self.medium.domain.arrays
        thinnest = domain.on_root(lambda: np.ptp(arrays.points[arrays.used], axis=0).min())
        depths = np.minimum(1 / self.at_entries(self.medium.musp, entries), thinnest / 4)
        return entries.points + depths[:, None] * self.inward(entries)


class AbsorbingDiffusion(Diffusion):
    """Diffusion whose light decays at the rate of real light, even in a strong absorber."""

    @property
    def alpha(self) -> float:
        """Return ``1 - 0.8 / (1 + g)``.

        Far from a source, light in Henyey and Greenstein's medium falls as ``exp(-k r)``. With ``mu_k`` as in
        SP3, ``k^2 = 3 mua mu_1 (1 - 4 mua / (5 mu_2))`` to second order in ``mua``, which this gives too.
        """
        return 1 - 0.8 / (1 + self.medium.anisotropy)
