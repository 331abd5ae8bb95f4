"""The report's tables, as text: inclusions, regions, and what calibration found."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from ..io.plain import plain
from ..results.dye import CONCENTRATION
from ..results.record import Finding, Record
from ..results.statistics import FieldStatistics
from .verdict import percent
from .wording import (
    absence,
    amount,
    centre_std,
    detection_limit,
    lifetime,
    listed,
    number,
    place,
    region_name,
    whereabouts,
)

_MOST_REGIONS = 100
_INSTRUMENT = {
    "relative": "Relative noise",
    "shot": "Shot noise",
    "read": "Read noise",
    "outliers": "Outliers",
    "leak": "Leak of the filter",
    "dark": "Dark level",
    "drift_ps": "Drift of time zero (ps)",
    "emission_mua_factor": "Factor on the emission's mua",
    "imaging": "Imaging",
    "conventions": "Conventions found",
    "left_out": "Readings left out",
}

CALIBRATION = ("optics", "distrusted", "noise", *_INSTRUMENT)
"""The parts of ``recovered`` that have a table here."""


@dataclass(frozen=True)
class Table:
    """A cell is its text and a remark to go beneath. A column without any text is left out."""

    headings: list[str]
    rows: list[list[tuple[str, str]]]

    @classmethod
    def of(cls, rows: list[dict[str, Any]]) -> "Table":
        cells = [{key: c if isinstance(c, tuple) else (c, "") for key, c in row.items()} for row in rows]
        headings = [key for key in (cells[0] if cells else ()) if any(row[key][0] for row in cells)]
        return cls(headings, [[row[key] for key in headings] for row in cells])


def inclusions(result: Record, field: FieldStatistics) -> dict[str, Any]:
    sure = listed(result, field.name)
    doubtful = [one for one in field.inclusions if one.get("significant") is False]
    return {
        "listed": Table.of([_inclusion(result, field, one) for one in sure]),
        "folded": Table.of([_inclusion(result, field, one) for one in doubtful]),
        "absence": "" if sure else absence(result, field.name),
        "limit": detection_limit(result, field.name),
        "unresolved": any(one.get("size_resolved") is False for one in sure),
    }


def regions(result: Record) -> Table:
    ordered = sorted(result.regions, key=lambda region: region.label is not None)
    return Table.of([dict(_region(result, region)) for region in ordered[:_MOST_REGIONS]])


def optics(result: Record) -> Table:
    def row(entry: dict[str, Any]) -> Iterator[tuple[str, Any]]:
        label = entry["region"]
        yield "Region", str("whole body" if label is None else result._arrays.region_names.get(label, label))
        for name in ("mua", "musp"):
            stated, fitted = entry["stated"].get(name), entry["fitted"].get(name)
            yield f"Stated {name}", number(stated)
            yield f"Fitted {name}", number(fitted)

    return Table.of([dict(row(entry)) for entry in result.recovered.get("optics", [])[:_MOST_REGIONS]])


def distrusted(result: Record) -> Table:
    found = result.recovered.get("distrusted", [])
    return Table.of([{"Name": f"{one['kind']} {one['name']}", "Cause": one["cause"]} for one in found])


def instrument(result: Record) -> list[tuple[str, str]]:
    found = {**result.recovered.get("noise", {}), **result.recovered}
    return [
        (name, percent(found[key]) if key == "relative" else number(plain(found[key])))
        for key, name in _INSTRUMENT.items()
        if found.get(key) is not None
    ]


def _inclusion(result: Record, field: FieldStatistics, one: Finding) -> dict[str, Any]:
    found = amount(result, one, field.name)
    # The image may have shrunk such an inclusion or spread it, so its mean is no bound in either direction.
    remark = "size not resolved" * (one.get("size_resolved") is False)
    sizes = one.get("volume_interval")
    return {
        f"Amount ({found.unit})": ("" if found.value is None else found.figure, found.interval),
        **_timing(one),
        "Centre (mm)": (place(result, one.centre), centre_std(one)),
        "Where": ", ".join(whereabouts(result, one)),
        _size(result): (number(one.volume), " to ".join(map(number, sizes or ()))),
        "Mean": (number(one.mean), remark),
        "Peak": number(one.peak),
        "Mean (µM)": (number(one[CONCENTRATION]), remark) if CONCENTRATION in one else "",
        "Change": _change(one),
    }


def _region(result: Record, region: Finding) -> Iterator[tuple[str, Any]]:
    yield "Region", region_name(region)
    yield _size(result), number(region.volume)
    for field, mean in region.means.items():
        found, unit = amount(result, region, field), result.units.get(field)
        which = f" of {field}" * (len(region.means) > 1)
        yield f"Amount{which} ({found.unit})", ("" if found.value is None else found.figure, found.interval)
        yield f"Mean {field}" + (f" ({unit})" if unit else ""), number(mean) * found.seen
    yield "Mean (µM)", number(region[CONCENTRATION]) if CONCENTRATION in region and found.seen else ""
    yield from ({"Change": _change(region)} | _timing(region)).items()


def _timing(one: Finding) -> dict[str, Any]:
    found = lifetime(one)
    shares = " and ".join(f"{share:.0%}" for share in one.get("dye_shares") or ())
    return {
        "Lifetime (ns)": ("" if found.value is None else found.figure, found.interval),
        "Shares of the dyes": shares,
    }


def _size(result: Record) -> str:
    return "Volume (mm³)" if result._arrays.dimension == 3 else "Area (mm²)"


def _change(one: Finding) -> str:
    return "" if one.get("relative_change") is None else f"{100 * one.relative_change:+.3g}%"
