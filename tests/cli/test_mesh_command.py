"""From an image to a mesh, and on to a result, as a user goes."""

import base64
import json
import re
from pathlib import Path

import meshio
import nibabel
import numpy as np
import pytest
from scipy.spatial import ConvexHull

import fdotinv as fi
from fdotinv.cli import main
from fdotinv.geometry.arrays import facet_areas
from fdotinv.io.case import Case
from fdotinv.io.meshes.formats import read_mesh_arrays
from fdotinv.modalities.cases.mesh import load_mesh
from fdotinv.report import anatomy
from tests.synthetic import box, result_on

AFFINE = np.array([[0, -0.5, 0, 30], [-0.5, 0, 0, 10], [0, 0, 1, -8], [0, 0, 0, 1]])
PLACES = nibabel.affines.apply_affine(AFFINE, np.moveaxis(np.indices((40, 40, 18)), 0, -1))


def ball(radius, *centre):
    return np.linalg.norm(PLACES - centre, axis=-1) < radius


def save(values, name):
    nibabel.save(nibabel.Nifti1Image(values.astype("f4"), AFFINE), name)


@pytest.fixture(autouse=True)
def labels(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    values = 1 * ball(7, 20, 0, 0)
    values[ball(2.5, 23, 0, 0)], values[ball(2.5, 17, 0, 0)], values[ball(1, 20, 4, 0)] = 5, 6, 0
    values[0, 0, 0], values[ball(0.6, 20, -4, 0)] = 1, 9
    save(values, "labels.nii.gz")
    return values


@pytest.mark.parametrize("output", ["mesh.vtu", "mesh.msh"])
def test_the_command_says_what_it_did_and_its_file_keeps_the_names(labels, output, capsys):
    Path("names.csv").write_text("label,name\n1,soft\n5,<Niere> ä\n", encoding="utf-8")
    options = "--size 2 --merge 6-8=5 --islands 2 --names names.csv --crop z=:3"
    assert main(["mesh", "labels.nii.gz", *options.split(), "-o", output]) == 0
    said = capsys.readouterr().out
    for deed in (
        "Merged label 6 into 5",
        "Filled holes: 1,",
        "detached parts: 1,",
        "around them: 1,",
        "Kept z",
    ):
        assert deed in said
    mesh = read_mesh_arrays(output)
    assert mesh.region_names == {1: "soft", 5: "<Niere> ä"} and mesh.region_labels == [1, 5]
    assert mesh.cell_volumes[mesh.cell_regions == 5].sum() == pytest.approx(
        np.isin(labels, [5, 6]).sum() / 4, 0.02
    )
    np.testing.assert_allclose(
        [mesh.points.min(axis=0), mesh.points.max(axis=0)], [[13, -7, -7], [27, 7, 3.5]], atol=0.5
    )


def test_python_a_case_and_the_command_make_the_same_mesh(labels):
    assert main(["mesh", "labels.nii.gz", "--size", "2", "--merge", "6=5", "--merge", "9=1"]) == 0
    names = {1: "soft", 9: "soft", 5: "kidney", 6: "kidney"}
    firedrake_mesh = fi.mesh_image(labels, affine=AFFINE, size=2, names=names, output="python.vtu")
    text = '[mesh]\nfile = "labels.nii.gz"\nunits = "cm"\nsize = 0.2\nmerge = { 5 = [6], 1 = 9 }'
    first = read_mesh_arrays("mesh.vtu")
    assert firedrake_mesh.num_cells() == len(first.cells)
    for other in (read_mesh_arrays("python.vtu"), load_mesh(Case(Path("case.toml"), text))):
        np.testing.assert_allclose(other.points, first.points, atol=1e-12)
        np.testing.assert_array_equal(other.cell_regions, first.cell_regions)


def test_a_part_that_the_mesh_loses_gets_a_warning(capsys):
    thread = (np.abs(PLACES[..., 1:]).max(axis=-1) < 0.1) & (np.abs(PLACES[..., 0] - 23) < 4)
    save(ball(4.5, 16, 0, 0) | ball(2.5, 27, 0, 0) | thread, "a.nii")
    assert main(["mesh", "a.nii", "--size", "1.5"]) == 0
    assert re.search(r"warning: The mesh lacks 1\d% of the body, as far as \(29", capsys.readouterr().err)


def test_a_mesh_for_slicer_says_that_it_is_ras(labels):
    assert main(["mesh", "labels.nii.gz", "--size", "3", "-o", "a.vtk"]) == 0
    mesh = read_mesh_arrays("a.vtk")
    assert b"SPACE=RAS" in Path("a.vtk").read_bytes().split(b"\n")[1]
    assert mesh.points[:, 0].min() > 12 and {1, 5, 6} <= set(mesh.region_labels)


def test_names_in_another_code_page_get_a_warning(capsys):
    Path("names.csv").write_text("label,name\n1,печень\n", encoding="cp1251")
    assert main(["mesh", "labels.nii.gz", "--size", "1", "--crop", "z=0", "--names", "names.csv"]) == 0
    assert "Line 2 of names.csv is not UTF-8" in capsys.readouterr().err


def test_thresholds_part_a_noisy_grey_image():
    grey = -1000 + 1000 * ball(7, 20, 0, 0) + 900 * ball(3, 22, 0, 0)
    save(grey + np.random.default_rng(0).normal(0, 50, grey.shape), "ct.nii")
    assert main(["mesh", "ct.nii", "--size", "2", "--threshold", "-500", "--threshold", "400"]) == 0
    mesh = read_mesh_arrays("mesh.vtu")
    volumes = np.bincount(mesh.cell_regions, mesh.cell_volumes)[1:]
    np.testing.assert_allclose(volumes, 4 / 3 * np.pi * np.array([7**3 - 3**3, 3**3]), rtol=0.08)


def test_a_surface_in_metres_is_filled():
    points = np.random.default_rng(0).standard_normal((300, 3))
    hull = ConvexHull(points / np.linalg.norm(points, axis=1)[:, None] * [8, 6, 5] + 50)
    meshio.write("scan.stl", meshio.Mesh(hull.points / 1000, {"triangle": hull.simplices}))
    assert main(["mesh", "scan.stl", "--size", "2", "--units", "m"]) == 0
    mesh = read_mesh_arrays("mesh.vtu")
    assert mesh.cell_volumes.sum() == pytest.approx(hull.volume, rel=0.005)
    skin = mesh.points[np.unique(mesh.boundary_facets)]
    assert np.abs((skin @ hull.equations[:, :3].T + hull.equations[:, 3]).max(axis=1)).max() < 0.2


@pytest.mark.parametrize(
    ("change", "options", "cause"),
    [
        (np.zeros_like, "", "it is empty"),
        (lambda values: values / 2, "", "labels must be whole numbers"),
        (lambda values: np.where(values, values, np.nan), "", "labels must be whole numbers"),
        (lambda values: values - 1000, "", "give a threshold"),
        (lambda values: np.random.default_rng(0).integers(255, size=values.shape), "", "give a threshold"),
        (None, "--size 0.01", "limit of 2,000,000 vertices"),
        (None, "--size 1e-300", "limit of 2,000,000 vertices"),
        (None, "--size 50", "too large"),
        (None, "--size -1", "positive number"),
        (None, "--size nan", "positive number"),
        (None, "--threshold 10", "the highest is 9"),
        (None, "--crop x=50:60", "the body's x is from 13.5 to 30 mm"),
        (None, "--crop w=1:2", "'w' is no axis"),
        (None, "--crop 1:2", "as in y=40:70"),
        (None, "--merge 12=1", "there is no label 12"),
        (None, "--merge 5=1 --merge 5=6", "cannot become both"),
        (None, "--merge 1-9=0", "no voxel of the body is left"),
        (None, "--voxel 0,2", "write 0.2"),
        (None, "-o labels.nii.gz", ".vtu or .msh"),
    ],
)
def test_refusals_name_the_cause(labels, change, options, cause, capsys):
    if change:
        save(change(labels), "labels.nii.gz")
    assert main(["mesh", "labels.nii.gz", *options.split()]) == 2
    assert cause in capsys.readouterr().err
    assert not Path("mesh.vtu").exists()


def test_a_result_lies_on_the_grid_of_the_scan_and_over_its_ct():
    mesh = box((10, 10, 10), [6] * 3, corner=np.array([15, -5, -5]))
    save(PLACES[..., 0], "ct.nii")
    result = result_on(mesh, {"yield": mesh.points @ [1, 10, 100]})
    result.save("out", nifti="labels.nii.gz", anatomy="ct.nii")
    image, inside = nibabel.load("out/yield.nii.gz"), np.abs(PLACES - [20, 0, 0]).max(axis=-1) <= 5
    np.testing.assert_allclose(image.affine, AFFINE)
    np.testing.assert_allclose(image.get_fdata(), inside * (PLACES @ [1, 10, 100]), atol=1e-3)
    scene = json.loads(re.search(r'id="scene"[^>]*>(.*?)</script>', Path("out/report.html").read_text())[1])
    greys = np.frombuffer(base64.b64decode(scene["anatomy"]["greys"]), np.uint8).reshape(
        scene["anatomy"]["shape"]
    )
    assert np.ptp(greys, axis=(1, 2)).max() <= 1 and (np.diff(greys[:-2, 0, 0].astype(int)) > 0).all()

    mesh.points += 100
    with pytest.raises(fi.InputError, match="0% of the mesh lies within this image"):
        result.save("elsewhere", anatomy="ct.nii")


@pytest.mark.parametrize("most", [1000, 60])
def test_the_outlines_are_the_facets_between_regions(most, monkeypatch):
    monkeypatch.setattr(anatomy, "_MOST_FACETS", most)
    mesh = box((10, 10, 10), [8] * 3)
    mesh.cell_regions = 3 * (mesh.points[mesh.cells, 0].mean(axis=1) > mesh.points[:, 0].mean())
    points, facets = anatomy.region_borders(mesh)
    assert len(facets) <= most and np.abs(points[:, 0] - 5).max() < 1e-9
    assert facet_areas(points[facets]).sum() == pytest.approx(100, rel=1e-9 if most == 1000 else 0.3)


def test_check_says_what_a_case_does_to_its_image(capsys):
    Path("case.toml").write_text(
        'modality = "eit"\n[mesh]\nfile = "labels.nii.gz"\nsize = 1\ncrop = { z = 0 }\n'
        '[electrodes]\nring = 4\nwidth = 2\n[patterns]\ncurrents = "adjacent"\namplitude = 1'
    )
    assert main(["check", "case.toml", "--json"]) == 0
    facts = json.loads(capsys.readouterr().out)
    assert (facts["dimension"], facts["regions"]) == (2, [1, 5, 6, 9]) and "Filled holes: 1," in facts[
        "meshing"
    ]
