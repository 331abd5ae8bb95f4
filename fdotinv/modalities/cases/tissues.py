"""Match a mesh's regions to the tissues of an atlas or of a lab's table, and look up their optics."""

import os
import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError, quoted, suggest
from ...geometry.arrays import MM_PER_UNIT, MeshArrays
from ...io.optics_table import read_optics_table, region_key
from ...light.atlas import ATLASES, read_atlas
from ...light.tissue import Tissue

_GUESS_STD = {"mua": 0.7, "musp": 0.3}  # the defaults of a Tissue
_PARTS = re.compile(r"\b(left|right|upper|middle|lower|lobe|\d+)\b")  # of one organ


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Hold one tissue's ``rows`` of wavelength, ``mua``, ``musp`` and the two standard deviations."""

    tissue: str
    source: str
    rows: np.ndarray

    def at(self, wavelength: float, name: str) -> tuple[float, float]:
        """Interpolate ``mua`` or ``musp`` linearly, with the standard deviation of its logarithm."""
        known = self.rows[:, 0]
        if not known[0] <= wavelength <= known[-1]:
            raise InputError(
                f"{self.source} has the optics of {quoted(self.tissue)} from {known[0]:g} to "
                f"{known[-1]:g} nm, and not at {wavelength:g} nm."
            )
        values, stds = self.rows[:, [1, 3] if name == "mua" else [2, 4]].T
        return float(np.interp(wavelength, known, values)), float(np.interp(wavelength, known, stds))


class RegionTissues:
    """The tissue of each region of a mesh, from a ``table`` or else from the atlas of an ``animal``.

    The table's coefficients are per ``mm`` millimetres. ``tissue_optics`` describes the rest.

    Attributes:
        names: Each region's name, by label. A mesh without regions has the one label ``None``.
        spectra: Each region's ``Spectrum``, or ``None`` if it matches no tissue.
        warnings: About rows of the table that may be misspelt.
    """

    def __init__(
        self, arrays: MeshArrays, animal: str | None, table: Path | None, treat_as: Mapping, mm: float
    ) -> None:
        atlas, synonyms = read_atlas(animal or ATLASES[0])  # whose synonyms serve a table too
        self._synonyms = {region_key(other): name for name, others in synonyms.items() for other in others}
        sources = [(table.name, read_optics_table(table, mm))] if table else []
        sources += [(f"the {animal} atlas", atlas)] if animal else []
        self._sources = [
            {region_key(name): Spectrum(name, source, rows) for name, rows in spectra.items()}
            for source, spectra in sources
        ]
        self._known = {spectrum.tissue for source in self._sources for spectrum in source.values()}
        labels: list[Any] = [*arrays.region_labels] or [None]
        self.names = {
            label: arrays.region_names.get(label, "body" if len(labels) == 1 else str(label))
            for label in labels
        }
        chosen = self._chosen(treat_as)
        self.spectra = {
            label: chosen.get(region_key(name))
            or chosen.get(str(label))
            or self._find(name, label)
            or chosen.get("default")
            or self._find("default")
            for label, name in self.names.items()
        }
        rows = [row for key, row in self._sources[0].items() if table and key != "default"]
        unused = [row.tissue for row in rows if row not in self.spectra.values()]
        others = [self.names[label] for label, row in self.spectra.items() if row and row not in rows]
        self.warnings = [
            f"In {sources[0][0]}, {', '.join(map(quoted, unused))} matches no region of the mesh, while "
            f"{', '.join(map(quoted, others))} has no row of its own there. Check the spelling."
        ] * bool(unused and others)

    def _find(self, name: str, label: int | None = None) -> Spectrum | None:
        """Look in each source for the name, the label, the whole organ, and the tissue that this is."""
        organ = " ".join(_PARTS.sub("", region_key(name)).split())
        keys = (region_key(name), str(label), organ, self._synonyms.get(organ))
        return next((source[key] for source in self._sources for key in keys if key in source), None)

    def _chosen(self, treat_as: Mapping) -> dict[str, Spectrum | None]:
        """Check the user's own matches, and return them by the region's key."""
        regions = {
            "default",
            *self.names.values(),
            *(str(label) for label in self.names if label is not None),
        }
        for region, tissue in treat_as.items():
            if region_key(str(region)) not in map(region_key, regions):
                hint = suggest(str(region), regions)
                raise InputError(f"treat_as names {quoted(region)}, which is no region of the mesh. {hint}")
            if not self._find(str(tissue)):
                hint = suggest(str(tissue), self._known)
                raise InputError(f"treat_as names {quoted(tissue)}, which is no known tissue. {hint}")
        return {region_key(str(region)): self._find(str(tissue)) for region, tissue in treat_as.items()}

    def facts(self) -> dict[str, str]:
        """Return what each region was matched to."""
        return {
            self.names[label]: f"as {spectrum.tissue} in {spectrum.source}" if spectrum else "as stated"
            for label, spectrum in self.spectra.items()
        }

    def at(self, wavelength: float, **stated: Any) -> Tissue:
        """Return the optics at a wavelength in nm. A ``stated`` coefficient wins, in all regions or some."""
        mua, mua_std = self._coefficient("mua", wavelength, stated.get("mua", {}))
        musp, musp_std = self._coefficient("musp", wavelength, stated.get("musp", {}))
        return Tissue(mua=mua, musp=musp, mua_std=mua_std, musp_std=musp_std)

    def _coefficient(self, name: str, wavelength: float, stated: Any) -> tuple[Any, Any]:
        """Return a coefficient and its prior, which is ``None`` if no region has one."""
        if not isinstance(stated, dict):
            return stated, None
        found = {
            label: (stated[label], np.nan) if label in stated else spectrum and spectrum.at(wavelength, name)
            for label, spectrum in self.spectra.items()
        }
        if missing := [self.names[label] for label, pair in found.items() if not pair]:
            raise InputError(
                f"no tissue matches the regions {', '.join(map(quoted, missing))}, so they have no {name}. "
                f'Say which they are with treat_as, such as {{ "{missing[0]}" = "..." }} or '
                f'{{ default = "..." }}. {suggest("", self._known)}'
            )
        values, stds = np.array(list(found.values())).T
        values_by_label, stds_by_label = (
            column[0] if None in found else dict(zip(found, column, strict=True))
            for column in (values.tolist(), np.nan_to_num(stds, nan=_GUESS_STD[name]).tolist())
        )
        return values_by_label, None if np.isnan(stds).all() else stds_by_label


def tissue_optics(
    mesh: Any,
    wavelength: float,
    *,
    tissue: str | None = None,
    table: str | os.PathLike[str] | None = None,
    treat_as: Mapping[int | str, str] | None = None,
) -> Tissue:
    """Look up the optics of each region of a mesh, and their priors, at a ``wavelength`` in nm.

    A region is matched by its name, and one that matches no tissue is an error. A mesh without regions is
    soft tissue.

    Args:
        tissue: The animal whose atlas is used: ``"mouse"``, which is the default unless there is a ``table``.
        table: A file with the columns ``region``, ``wavelength``, ``mua`` and ``musp``, and optionally
            ``mua_std`` and ``musp_std``. They are per unit of the mesh's file, unless a header states
            another, as in ``mua (1/cm)``. Its regions take precedence over the atlas's.
        treat_as: The tissue of a region, by its name or label, as ``{"tumour": "muscle", 3: "liver"}``.
            ``"default"`` stands for all that match none.
    """
    from ...fem.domain import Domain

    if tissue is not None and tissue not in ATLASES:
        raise InputError(f"There is no atlas {quoted(tissue)}. {suggest(str(tissue), ATLASES)}")
    arrays, path = Domain.of(mesh).arrays, Path(table) if table else None
    animal = tissue if path else tissue or ATLASES[0]
    tissues = RegionTissues(arrays, animal, path, treat_as or {}, MM_PER_UNIT[arrays.units])
    for warning in tissues.warnings:
        warnings.warn(warning, stacklevel=2)
    return tissues.at(wavelength)
