"""Read the ``[optics]`` table: absorption, scattering and refractive index, however they are given."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError, quoted, suggest
from ...geometry.arrays import MM_PER_UNIT, MeshArrays
from ...io.case import Case, Section
from ...io.meshes import nirfast, toast
from ...io.meshes.formats import mesh_format
from ...light.atlas import ATLASES
from ...light.modulation import FIELDS
from ...light.settings import ANISOTROPY, LIGHTS, check_light
from ...light.tissue import Tissue
from ...results.folder import read_result
from .mesh import check_body_size, family_file
from .tissues import RegionTissues
from .vertex_values import fill_unused, read_vertex_values, transferred

_TISSUE_KEYS = ("tissue", "table", "treat_as")
OPTICS_KEYS = ("mua", "musp", "refractive_index", "units", "wavelength", "light", "g", *_TISSUE_KEYS)
FLUORESCENCE_OPTICS_KEYS = (*OPTICS_KEYS, "excitation", "emission", "wavelengths", "result", "calibrate")

_MM_PER_RECIPROCAL = {f"1/{unit}": factor for unit, factor in MM_PER_UNIT.items()}
_TISSUE_MUSP = (0.25, 6.0)  # 1/mm
_COARSEST = 1.2  # cell size over the depth in which light falls by 1/e
_LIGHTS = ("excitation", "emission")

_Coefficients = dict[tuple[str, str], Any]  # by light and name, such as ("emission", "mua")


@dataclass(frozen=True)
class Optics:
    """Hold a case's optical coefficients, in 1/mm.

    Attributes:
        unit: The unit in which the case states them.
        emission_stated: Whether the emission's were given, or are just taken to be the excitation's.
        calibrate: Whether they are a first guess, which the excitation readings may correct.
        light: The name of the transport equation, with ``g``, the mean cosine of scattering.
        tissues: What the regions were matched to, if the optics come from an atlas or a table.
    """

    excitation: Tissue
    emission: Tissue
    refractive_index: Any
    unit: str
    emission_stated: bool
    calibrate: bool
    light: str
    g: float
    tissues: RegionTissues | None = None

    @property
    def mm(self) -> float:
        """Return the length in mm of which ``unit`` is the reciprocal."""
        return _MM_PER_RECIPROCAL[self.unit]

    def reported(self, *fields: str) -> dict[str, tuple[str, float]]:
        """Return the ``LoadedCase.units`` that report these fields in the case's unit."""
        return {} if self.mm == 1 else dict.fromkeys(fields, (self.unit, self.mm))

    def facts(self) -> dict[str, Any]:
        """Return each coefficient in 1/mm, as one number or as its range."""
        return {
            "refractive_index": _span(self.refractive_index),
            **({"light": self.light, "g": self.g} if self.light == "sp3" else {}),
            "excitation": {"mua": _span(self.excitation.mua), "musp": _span(self.excitation.musp)},
            "emission": {"mua": _span(self.emission.mua), "musp": _span(self.emission.musp)},
            **({"tissues": self.tissues.facts()} if self.tissues else {}),
        }


def load_optics(case: Case, arrays: MeshArrays, wavelength: float | None = None) -> Optics:
    """Return the optics that the case states, or else those of a result, a table, an atlas or the mesh.

    With one wavelength, ``excitation`` and ``emission`` are the same. A ``wavelength`` in nm takes the place
    of those in ``[optics]``, so that a modality can load each of its bands.
    """
    check_body_size(case, arrays)
    table = case["optics"]
    by_tissue = "tissue" in table or "table" in table
    stated = _stated(table, arrays, {} if by_tissue and "result" not in table else None)
    from_result = _from_result(table, arrays) if "result" in table else {}
    complete = all(("excitation", name) in stated or name in from_result for name in FIELDS)
    native, index = _from_mesh_files(case, arrays, needed=not (complete or by_tissue))
    values = {
        key: value for key, value in native.items() if not (by_tissue or key[1] in from_result)
    } | stated
    unit = _unit(case, arrays, values.get(("excitation", "musp")))
    values = {key: _scaled(value, 1 / _MM_PER_RECIPROCAL[unit]) for key, value in values.items()}
    tissues = _region_tissues(table, arrays, _MM_PER_RECIPROCAL[unit])
    case.warn(*tissues.warnings if tissues else ())
    wavelengths = _wavelengths(table) if tissues and not wavelength else [wavelength or 0.0] * 2
    two_spectra = wavelengths[0] != wavelengths[1]
    for name in FIELDS:
        # An empty table by region leaves every region to its tissue.
        value = values.setdefault(("excitation", name), from_result.get(name, {} if by_tissue else None))
        if value is None:
            raise table.error(
                None,
                f"{name} is missing. State the optics, such as mua = 0.01 and musp = 1.0, "
                'or tissue = "mouse" and the wavelength.',
            )
        values.setdefault(("emission", name), from_result.get(name, {} if two_spectra else value))
    if "refractive_index" in table or not native:
        index = _coefficient(table, "refractive_index", arrays, default=1.4)
    if not 1 <= _flat(index).min() <= _flat(index).max() <= 3:
        raise table.error("refractive_index", f"must be between 1 and 3, not {_span(index)}.")
    given = [{name: values[light, name] for name in FIELDS} for light in _LIGHTS]
    with table.blaming(None):
        excitation, emission = (
            tissues.at(nm, **known) if tissues else Tissue(**known)
            for nm, known in zip(wavelengths, given, strict=True)
        )
    _check_tissue(case, arrays, excitation)
    _check_tissue(case, arrays, emission)
    light, g = table.choice("light", LIGHTS, LIGHTS[0]), table.number("g", ANISOTROPY)
    with table.blaming("g"):
        check_light(light, g)
    compared = [np.append(_flat(tissue.mua), _flat(tissue.musp)) for tissue in (excitation, emission)]
    return Optics(
        excitation,
        emission,
        index,
        unit,
        emission_stated=any(name in table["emission"] for name in FIELDS)
        or not np.array_equal(compared[0], compared[1]),
        calibrate=table.flag("calibrate") if "calibrate" in table else True,
        light=light,
        g=g,
        tissues=tissues,
    )


def _region_tissues(table: Section, arrays: MeshArrays, mm: float) -> RegionTissues | None:
    """Match the regions to the tissues of the case's table and atlas, if it has either."""
    animal, path = table.choice("tissue", ATLASES, None), table.path("table", None)
    treat_as = table["treat_as"].as_dict()
    if treat_as and not (animal or path):
        raise table.error("treat_as", 'this needs tissues to choose from. Add tissue = "mouse", or a table.')
    with table.blaming(None):
        return RegionTissues(arrays, animal, path, treat_as, mm) if animal or path else None


def _wavelengths(table: Section) -> list[float]:
    """Read the wavelengths of the excitation and the emission, in nm. One alone serves both."""
    shared = table.number("wavelength", None, positive=True)
    listed: list[Any] = table.numbers("wavelengths", None, count=2, positive=True) or [shared, None]
    excitation = table["excitation"].number("wavelength", listed[0], positive=True)
    emission = table["emission"].number("wavelength", listed[1] or excitation, positive=True)
    if excitation is None:
        raise table.error(
            None,
            "the wavelength is missing. Give it in nm, such as wavelength = 670, or for fluorescence "
            "wavelengths = [670, 710].",
        )
    if emission < excitation:
        table.case.warn(
            f"The emission's wavelength, {emission:g} nm, is shorter than the excitation's. Are they swapped?"
        )
    return [excitation, emission]


def _stated(table: Section, arrays: MeshArrays, rest: dict | None) -> _Coefficients:
    """Read the coefficients in ``[optics]``. Those under ``excitation`` or ``emission`` take precedence.

    ``rest`` is as in ``_by_region``.
    """
    shared = {name: _coefficient(table, name, arrays, rest=rest) for name in FIELDS if name in table}
    values = {(light, name): value for light in _LIGHTS for name, value in shared.items()}
    for light in _LIGHTS:
        inner = table[light]
        inner.allow((*FIELDS, "wavelength"))
        values |= {
            (light, name): _coefficient(inner, name, arrays, rest=shared.get(name, rest))
            for name in FIELDS
            if name in inner
        }
    return values


def _coefficient(
    table: Section, name: str, arrays: MeshArrays, default: float | None = None, rest: Any = None
) -> Any:
    """Read a coefficient as a number, as ``{label: value}``, or as vertex values from a file."""
    written = table.peek(name)
    if isinstance(written, dict) and "file" in written:
        table[name].allow(("file", "field"))
        path, field = table[name].path("file"), table[name].text("field", name).lower()
    elif isinstance(written, dict):
        return _by_region(table[name], arrays, rest)
    elif isinstance(written, str) and Path(written).suffix[1:2].isalpha():
        path, field = table.path(name), name
    else:
        return table.number(name, default, minimum=0)
    return read_vertex_values(path, arrays, [field])[field]


def _by_region(table: Section, arrays: MeshArrays, rest: Any) -> dict[int, float]:
    """Read a value for each region of the mesh, by its label or its name, or from ``default``.

    If ``rest`` is a dictionary, regions may be left out, and take any value that they have there.
    """
    present = arrays.region_labels
    if not present:
        raise table.error(None, "this is given by region, but the mesh has no region labels.")
    labels = {name.lower(): label for label, name in arrays.region_names.items()}
    labels |= {str(label): label for label in present}
    values = dict.fromkeys(present, table.number("default", minimum=0)) if "default" in table else {}
    for key in sorted(set(table.keys()) - {"default"}):
        if key not in labels:
            raise table.error(key, f"the mesh has no region {quoted(key)}. {suggest(key, labels)}")
        values[labels[key]] = table.number(key, minimum=0)
    if isinstance(rest, dict):
        values = rest | values
        return {label: values[label] for label in present if label in values}
    if missing := [arrays.region_names.get(label, str(label)) for label in present if label not in values]:
        raise table.error(
            None, f"no value for the regions {quoted(', '.join(missing))}. Add them, or a default."
        )
    return {label: values[label] for label in present}


def _from_result(table: Section, arrays: MeshArrays) -> dict[str, np.ndarray]:
    """Interpolate the coefficients of an earlier reconstruction on to this mesh, in 1/mm."""
    folder = table.path("result")
    result = read_result(folder)
    names = [name for name in FIELDS if name in result.values]
    if not names:
        raise table.error("result", f"this is a result of {result.modality}, which has neither mua nor musp.")
    if not result.converged:
        table.case.warn(f"The optics come from {folder}, whose reconstruction did not converge.")
    coefficients = {}
    for name in names:
        values = fill_unused(arrays, transferred(folder, result._arrays, result.values[name], arrays))
        coefficients[name] = values / _MM_PER_RECIPROCAL.get(result.units.get(name, ""), 1.0)
    return coefficients


def _from_mesh_files(case: Case, arrays: MeshArrays, *, needed: bool) -> tuple[_Coefficients, Any]:
    """Return the coefficients and the refractive index in a NIRFAST or TOAST mesh's own files.

    Unless they are ``needed``, a fault in them does not matter.
    """
    parameters = None
    if path := family_file(case, ".param"):
        wavelength = case["optics"].number("wavelength", None, positive=True)
        try:
            parameters = nirfast.read_parameters(path, len(arrays.points), wavelength=wavelength)
        except InputError:
            if needed:
                raise
    elif needed and "file" in case["mesh"]:
        path = case["mesh"].path("file")
        if mesh_format(path) == "toast" and (parameters := toast.read_parameters(path, arrays)):
            case.warn(
                f"The optics come from the parameter list in {path.name}, which is often a mere placeholder. "
                "State the true ones under [optics]."
            )
    if parameters is None:
        return {}, None
    values = {("excitation", "mua"): parameters.mua, ("excitation", "musp"): parameters.musp}
    if parameters.emission:
        values["emission", "mua"], values["emission", "musp"] = parameters.emission
    return values, parameters.refractive_index


def _unit(case: Case, arrays: MeshArrays, musp: Any) -> str:
    """Return the coefficients' unit: the stated one, or the mesh's unless ``musp`` fits only 1/mm."""
    table, unit = case["optics"], f"1/{arrays.units}"
    if "units" in table:
        written = table.text("units").lower().replace(" ", "").removeprefix("1").removeprefix("/")
        if written.removesuffix("^-1") not in MM_PER_UNIT:
            raise table.error("units", 'must be "1/mm", "1/cm" or "1/m".')
        unit = f"1/{written.removesuffix('^-1')}"
    elif musp is not None and unit != "1/mm":
        typical = np.median(_flat(musp))
        if typical / MM_PER_UNIT[arrays.units] < _TISSUE_MUSP[0] <= typical <= _TISSUE_MUSP[1]:
            case.warn(
                f"The mesh is in {arrays.units}, but a musp of {typical:.3g} is like tissue only in 1/mm, "
                f'so the optics were read as 1/mm. State units = "1/mm" or "{unit}" under [optics].'
            )
            unit = "1/mm"
    return table.record("units", unit)


def _check_tissue(case: Case, arrays: MeshArrays, tissue: Tissue) -> None:
    """Refuse impossible optics, and warn if the diffusion approximation or the mesh does not suit them.

    The cells must resolve the decay length ``1 / mu_eff``, with ``mu_eff = sqrt(3 mua (mua + musp))``.
    """
    if not (_flat(tissue.mua).min() >= 0 and _flat(tissue.musp).min() > 0):
        raise case["optics"].error(None, "musp must be greater than 0 everywhere, and mua not negative.")
    if not max(_flat(tissue.mua).max(), _flat(tissue.musp).max()) < 1e6:
        raise case["optics"].error(None, "these coefficients are far beyond any tissue's. Check their units.")
    mua, musp = (float(np.median(_flat(value))) for value in (tissue.mua, tissue.musp))
    if not _TISSUE_MUSP[0] <= musp <= _TISSUE_MUSP[1]:
        case.warn(
            f"A musp of {musp:.3g} /mm is implausible: tissue has about 0.5 to 3. "
            'Check it, and the units under [optics] (such as units = "1/cm") and [mesh].'
        )
    if mua > musp / 2:
        case.warn(
            f"A mua of {mua:.3g} /mm is implausible beside a musp of {musp:.3g}: light diffuses only where "
            "scattering far exceeds absorption. Check that they are not swapped, and are in the same units."
        )
    if arrays.diameter * musp < 10:
        case.warn(
            f"The body is only {arrays.diameter * musp:.2g} scattering lengths across "
            f"({arrays.diameter:.3g} mm), too few for light to diffuse. Check [mesh] units."
        )
    mu_eff = np.sqrt(3 * mua * (mua + musp))
    if mu_eff * arrays.spacing > _COARSEST:
        case.warn(
            f"The mesh is too coarse for these optics: its cells are about {arrays.spacing:.2g} mm, and "
            f"light falls by 1/e in {1 / mu_eff:.2g} mm. Use cells of about {0.7 / mu_eff:.2g} mm."
        )


def _flat(value: Any) -> np.ndarray:
    """Return all the values of a coefficient as one array, however it is given."""
    return np.ravel(list(value.values()) if isinstance(value, dict) else value)


def _span(value: Any) -> float | list[float]:
    """Return a coefficient's range to four figures, or one number if it is uniform."""
    low, high = (float(f"{end:.4g}") for end in (_flat(value).min(), _flat(value).max()))
    return low if low == high else [low, high]


def _scaled(value: Any, factor: float) -> Any:
    return {key: item * factor for key, item in value.items()} if isinstance(value, dict) else value * factor
