"""The approximation errors of the modelled excitation (Kaipio and Somersalo, 2005).

Each is the gap between a better model and the one in use, in the logarithm of every reading. All readings
share its coefficient, so no number of them averages it away, and unless it is fitted it passes for
scattering.
"""

from dataclasses import dataclass

import numpy as np

from ..transport.fields import Excitation
from ..transport.mesh_error import quadratic_exitance
from ..transport.solver import LightSolver
from ..transport.sp3 import SP3

PRIORS = {
    "mesh": (0.8, 0.3),  # quadratic elements; readings that were simulated on a finer mesh have less of it
    "coarsening": (0.5, 0.5),  # the user's mesh, if the fit has a coarser one; it overlaps the last
    "transport": (0.5, 1.0),  # SP3: 1 for real light, and 0 for readings that were made by diffusion
    "perspective": (0.0, 1.0),  # these three are those of ``Cameras.with_lens_errors``
    "magnification": (0.0, 1.0),
    "skin": (0.0, 1.0),
}
"""The prior mean and standard deviation of each error's coefficient."""

_SOURCES_AT_ONCE = 20
_LARGEST = 1.0  # of a gap: beyond it the light is lost in the mesh's error, and a linear model means nothing


@dataclass(frozen=True, eq=False)
class ApproximationErrors:
    """The gaps for one set of optics.

    Attributes:
        columns: One for each of the ``PRIORS``, with a row for each of the calibration's readings.
        born_ratio: The gap between SP3 and diffusion in each Born ratio of a uniform dye.
    """

    columns: np.ndarray
    born_ratio: np.ndarray

    @classmethod
    def of(cls, diffusion: Excitation, live: np.ndarray, coarsening: np.ndarray) -> "ApproximationErrors":
        """Solve the better models. The gap of any ``coarsening`` is given, and ``live`` masks the samples."""
        instrument, exitance = diffusion.instrument, diffusion.exitance
        readout = instrument.for_calibration(live)[0]
        diffuse_ratios = _uniform_ratios(diffusion)
        sp3 = Excitation(LightSolver(SP3(diffusion.light.medium.damped(diffusion.light.damping))), instrument)
        born_ratio = log_gap(_uniform_ratios(sp3), diffuse_ratios)
        better = {"transport": readout.read(sp3.exitance)}
        del sp3
        # Only now, since the quadratic space stays cached on the mesh, and SP3 is the peak of the memory.
        better["mesh"] = readout.read(quadratic_exitance(diffusion, instrument, np.float32))
        for name, other in instrument.with_lens_errors().items():
            better[name] = other.for_calibration(live)[0].read(exitance)
        readings = readout.read(exitance)
        gaps = {name: log_gap(better.get(name, readings), readings) for name in PRIORS}
        return cls(np.column_stack(list((gaps | {"coarsening": coarsening}).values())), born_ratio)


def log_gap(better: np.ndarray, modelled: np.ndarray) -> np.ndarray:
    """Return ``log(better / modelled)``, limited about its median, which stands in for unlit readings."""
    lit = (better > 0) & (modelled > 0)
    gaps = np.log(better[lit] / modelled[lit])
    limited = np.full(len(lit), median := np.median(gaps))
    limited[lit] = gaps.clip(median - _LARGEST, median + _LARGEST)
    return limited


def _uniform_ratios(excitation: Excitation) -> np.ndarray:
    """Return the Born ratios of a uniform dye, whose emission has the excitation's optics.

    The factor is then freed, and the sources go a few at a time, since SP3's are the peak of the memory.
    """
    light, mass = excitation.light, excitation.instrument.domain.mass[:, None]
    parts = np.array_split(excitation.sources, -(-excitation.sources.shape[1] // _SOURCES_AT_ONCE), axis=1)
    emitted = np.hstack([light.emitted(light.transport.fluence(part) * mass) for part in parts])
    light.release()
    return excitation.readout.read(emitted) / (excitation.readings + 1e-300)
