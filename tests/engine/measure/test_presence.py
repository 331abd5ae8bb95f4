"""What is listed: lesions in organs, an organ's own uptake, and what few readings show."""

from functools import cache

import numpy as np
import pytest

import fdotinv as fi
from fdotinv.geometry import shapes
from fdotinv.geometry.layouts import grid
from fdotinv.report.wording import outcome
from tests.engine.lit_disc import SPOTS, both, readings, ring, solve
from tests.synthetic import box

LESION, KIDNEYS = np.array([-9, 4]), np.array([[10, 7], [10, -7]])


@cache
def body(size, labelled=True, emission_mua=None):
    mesh = shapes.disc(20.0, size)
    middles = mesh.points[mesh.cells].mean(axis=1)
    liver = np.linalg.norm((middles - [-7, 2]) / [8, 10], axis=1) < 1
    kidneys = np.linalg.norm(middles[:, None] - KIDNEYS, axis=2).min(axis=1) < 3.5
    if labelled:
        mesh.cell_regions, mesh.region_names = liver + 2 * kidneys, {1: "liver", 2: "kidneys"}
    optodes = {
        name: fi.Optodes(ring(k / 2, 24), width=1.5) for k, name in enumerate(("sources", "detectors"))
    }
    emission = emission_mua and fi.Tissue(mua=emission_mua, musp=1.0)
    return fi.Fluorescence(mesh, excitation=fi.Tissue(mua=0.02, musp=1.0), emission=emission, **optodes)


def scanned(liver, kidneys, lesion, labelled=True, emission_mua=None):
    """The organs hold so many times the background, and the lesion adds so many times it."""
    fine = body(0.6, True, emission_mua)
    mesh, light = fine.domain.arrays, fine.excitation_readings
    dye = mesh.at_vertices(np.array([1.0, liver, kidneys])[mesh.cell_regions])
    dye += lesion * (np.linalg.norm(mesh.points - LESION, axis=1) < 3)
    ratios = fine.predict(1e-3 * dye) * (1 + 0.01 * np.random.default_rng(0).standard_normal(fine.count))
    return solve({"excitation": light, "emission": light * ratios}, on=body(1.0, labelled))


@pytest.mark.parametrize(
    ("uptake", "lesion", "labelled"), [(1, 1, False), (1, 1, True), (1, 2, True), (2, 2, True)]
)
def test_a_faint_lesion_is_listed_with_or_without_its_organs_label(uptake, lesion, labelled):
    (found,) = scanned(uptake, uptake, lesion, labelled).inclusions
    assert found.significant and np.linalg.norm(found.centre - LESION) < 1
    assert found.amount_interval[0] < lesion * 1e-3 * 9 * np.pi < found.amount_interval[1]
    assert (found.region, found.fills_region) == ("liver" if labelled else None, False)


@pytest.mark.parametrize("labelled", [True, False])
def test_the_usual_uptake_of_organs_is_not_listed(labelled):
    assert not scanned(3, 3, 0, labelled).inclusions


def test_the_organs_uptake_is_not_traded_for_the_emissions_absorption():
    result = scanned(1, 1, 0, emission_mua=0.024)
    assert result.recovered["emission_mua_factor"] == pytest.approx(1.2, abs=0.03)
    assert [one.means["yield"] for one in result.regions] == pytest.approx([1e-3] * 3, rel=0.15)


def test_bright_kidneys_are_called_their_uptake():
    result = scanned(1, 6, 0)
    assert [(one.region, one.fills_region) for one in result.inclusions] == [("kidneys", True)] * 2
    assert list(outcome(result))[-1].endswith("the uptake of region kidneys")


def test_inclusions_that_show_in_different_frames_are_both_significant():
    result = solve(both(np.array([readings(spots=[spot], seed=k) for k, spot in enumerate(SPOTS)])))
    shown = [[one.significant for one in frame.inclusions] for frame in result.frames]
    assert shown == [[True, False], [False, True]] and not any(one.moves for one in result.inclusions)


def test_few_readings_show_an_absorber_with_a_skewed_interval():
    centre, places = np.array([34, 20, 11]), grid([12, 12, 0], [48, 36, 0], [3, 3])
    optodes = {"sources": fi.Optodes(places[1::2]), "detectors": fi.Optodes(places[::2])}
    fine, coarse = (
        fi.DiffuseOptics(
            box([60.0, 48.0, 24.0], cells),
            optics=fi.Tissue(mua=0.01, musp=1.0),
            frequency=0,
            mesh_correction=False,
            **optodes,
        )
        for cells in ([20, 16, 8], [15, 12, 6])
    )
    data = fine.predict(lambda points: 0.01 * (1 + 2 * (np.linalg.norm(points - centre, axis=1) < 6)))
    data += 0.003 * np.random.default_rng(0).standard_normal(len(data))
    data, noise = fi.calibrate(coarse, data, fine.predict(0.01)), fi.Noise(relative=0.003, model_error=0)
    (found,) = fi.reconstruct(coarse, data, noise=noise, progress=False).inclusions
    low, high = found.amount_interval
    assert found.significant and 0 < low < 0.02 * 4 / 3 * np.pi * 6**3 < high
    assert low * high == pytest.approx(found.amount**2)
    assert np.all(np.abs(found.centre - centre) < 2 * np.array(found.centre_std))
