import json
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fdotinv as fi
from fdotinv.cli import main
from fdotinv.geometry.validation import checked_mesh
from fdotinv.io.case import Case
from fdotinv.io.optics_table import read_optics_table
from fdotinv.modalities.cases.optics import load_optics
from tests.samples import CUBE, GMSH_2, TETRAHEDRA, write

HEADER = "region,wavelength,mua,musp\n"
TABLE = HEADER + "Liver,700,0.1,0.6\nLiver,600,0.3,0.8\nsoft tissue,600,0.04,1\nsoft tissue,700,0.02,0.9\n"
MOUSE = 'tissue = "mouse"\nwavelength = 670\n'
OWN = 'table = "t.csv"\nwavelength = 650\n'


@pytest.fixture
def optics_of(tmp_path):
    def load(text, names=("soft", "liver"), table=TABLE, units="mm", wavelength=None):
        (tmp_path / "t.csv").write_text(table, encoding="utf-8")
        regions = np.arange(6) % len(names) + 1 if names else None
        mesh = checked_mesh(CUBE, TETRAHEDRA, cell_regions=regions)
        mesh = replace(mesh, units=units, region_names={k: name for k, name in enumerate(names, 1) if name})
        return load_optics(Case(tmp_path / "case.toml", f"[optics]\n{text}"), mesh, wavelength)

    return load


@pytest.mark.parametrize(
    ("nm", "oxy", "deoxy", "water"), [(600, 3200, 14677.2, 0.0023), (800, 816, 761.72, 0.02)]
)
def test_the_atlas_follows_the_published_formula(optics_of, nm, oxy, deoxy, water):
    liver = optics_of('tissue = "mouse"', wavelength=nm).excitation
    blood = np.log(10) * (0.75 * oxy + 0.25 * deoxy) * 150 / 64500
    assert liver.mua[2] == pytest.approx((0.3 * blood + 0.7 * water) / 10)
    assert liver.musp[2] == pytest.approx(629 * nm**-1.05)
    assert (liver.mua_std[2], liver.musp_std[2]) == (0.5, 0.3)


@pytest.mark.parametrize(
    "text",
    [
        "wavelengths = [670, 711]",
        "excitation = { wavelength = 670 }\nemission = { wavelength = 711 }",
        "wavelength = 670\nemission.wavelength = 711",
    ],
)
def test_each_light_has_its_wavelength(optics_of, text):
    optics = optics_of(f'tissue = "Mouse"\n{text}')
    assert optics.emission_stated and optics.excitation.mua[2] == pytest.approx(0.148, abs=5e-4)
    assert optics.emission.musp[2] == pytest.approx(629 * 711**-1.05, rel=1e-5)
    assert not optics_of(MOUSE).emission_stated


@pytest.mark.parametrize(
    ("name", "tissue"),
    [
        *[(name, "kidney") for name in ("KIDNEYS", "left_kidney", "Kidney (R)", "RightKidney", "kidney2")],
        *[(name, "soft") for name in ("Soft tissue", "body", "tissue")],
        ("Skeleton", "bone"),
        ("ribs", "bone"),
        ("adipose tissue", "fat"),
        ("lung, upper lobe", "lung"),
    ],
)
def test_names_as_people_write_them(optics_of, name, tissue):
    assert optics_of(MOUSE, (name, "heart")).facts()["tissues"][name] == f"as {tissue} in the mouse atlas"


def test_a_mesh_without_regions_is_soft_tissue(optics_of):
    parts = optics_of(MOUSE, ("muscle", "fat")).excitation
    soft = optics_of(MOUSE, ()).excitation
    assert soft.mua == pytest.approx(sum(parts.mua.values()) / 2) and soft.mua_std == 0.5
    assert optics_of(MOUSE, ("",)).excitation.musp == {1: soft.musp}
    assert optics_of(OWN, ()).excitation.mua == pytest.approx(0.03)


def test_stated_values_win_in_their_regions(optics_of):
    names, text = ("soft", "liver", "tumour"), 'tissue = "mouse"\nwavelengths = [670, 710]\n'
    atlas = optics_of(text + 'treat_as = { default = "liver" }', names)
    optics = optics_of(text + "mua = { tumour = 0.04 }\nmusp = 1.1\nexcitation.mua = { liver = 0.2 }", names)
    assert optics.excitation.mua == {1: atlas.excitation.mua[1], 2: 0.2, 3: 0.04}
    assert optics.emission.mua == atlas.emission.mua | {3: 0.04}
    assert optics.excitation.mua_std == {1: 0.5, 2: 0.7, 3: 0.7}
    assert (optics.emission.musp, optics.emission.musp_std) == (1.1, None)
    assert optics.facts()["tissues"]["tumour"] == "as stated"


def test_a_table_is_interpolated_and_the_atlas_fills_its_gaps(optics_of):
    own = optics_of(OWN).excitation
    assert own.mua == pytest.approx({1: 0.03, 2: 0.2}) and own.mua_std is None
    names, table = ("left kidney", "right kidney", ""), HEADER + "Kidney L,650,0.5,1\n3,650,0.25,1"
    both = optics_of(OWN + 'tissue = "mouse"', names, table).excitation
    assert both.mua == {1: 0.5, 2: pytest.approx(0.036, abs=0.002), 3: 0.25}


@pytest.mark.parametrize(("rest", "atlas"), [("", 'tissue = "mouse"'), ("default,650,0.02,1", "")])
@pytest.mark.parametrize("spelling", ["liver", "livre"])
def test_a_misspelt_row_is_named_beside_the_region_that_falls_back(tmp_path, rest, atlas, spelling):
    (tmp_path / "t.csv").write_text(f"{HEADER}{spelling},650,0.2,1\n{rest}")
    mesh = checked_mesh(CUBE, TETRAHEDRA, cell_regions=np.arange(6) % 2 + 1)
    case = Case(tmp_path / "case.toml", f"[optics]\n{OWN}{atlas}")
    load_optics(case, replace(mesh, region_names={1: "soft", 2: "liver"}))
    named = [text for text in case.warnings if "'livre' matches no region" in text and "'liver'" in text]
    assert len(named) == sum("spelling" in text for text in case.warnings) == (spelling == "livre")


def test_the_units_of_a_table_and_of_its_deviations(optics_of):
    table = "Organ;Wavelength (nm);mua;musp [mm^-1];mua_std\nsoft;650;0,2;0,9;0,05\nliver;650;2;0,7;\n"
    for optics in (optics_of(OWN, table=table, units="cm"), optics_of(OWN + 'units = "1/cm"', table=table)):
        assert optics.excitation.mua == pytest.approx({1: 0.02, 2: 0.2})
        assert optics.excitation.musp == {1: 0.9, 2: 0.7}
        assert optics.excitation.mua_std == pytest.approx({1: 0.25, 2: 0.7})
    assert optics_of(MOUSE, units="cm").excitation.mua == optics_of(MOUSE).excitation.mua


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (MOUSE, {"names": ("liver", "liver tumour", "")}, "regions 'liver tumour', '3'.*treat_as"),
        (MOUSE + 'treat_as = { livr = "fat" }', {}, "no region.*Did you mean 'liver'"),
        (MOUSE + 'treat_as = { liver = "musle" }', {}, "no known tissue.*Did you mean 'muscle'"),
        ('mua = 0.1\nmusp = 1\ntreat_as = { liver = "fat" }', {}, "treat_as: this needs tissues"),
        ('tissue = "rat"', {}, "tissue: 'rat' is not known"),
        ('tissue = "mouse"\nemission.wavelength = 700', {}, "wavelength is missing"),
        ('tissue = "mouse"\nwavelength = 0.67', {}, "450 to 1000 nm, and not at 0.67"),
        (OWN + "emission.wavelength = 701", {}, "t.csv.*600 to 700 nm, and not at 701"),
        (OWN, {"table": TABLE + "livers,600,0.2,1"}, "line 6: an earlier row"),
        (OWN, {"table": TABLE + ",650,0.2,1"}, "line 6: the region is blank"),
        (OWN, {"table": TABLE + "fat,650,0.2,0"}, "line 6: musp must be greater"),
        (OWN, {"table": TABLE.replace("musp", "mus")}, "no column 'musp'"),
        (OWN, {"table": "region,wavelength,mua,musp,mua_std\nsoft,650,0.02,1,0.25"}, "has the unit of mua"),
    ],
)
def test_the_cause_is_named(optics_of, text, options, message):
    with pytest.raises(fi.InputError, match=message):
        optics_of(text, **options)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(
    rows=st.dictionaries(
        st.tuples(st.sampled_from(["liver", "soft tissue", "7"]), st.integers(400, 1100)),
        st.tuples(st.floats(1e-4, 2), st.floats(0.1, 5)),
        min_size=1,
    ),
    separator=st.sampled_from(",;\t"),
    encoding=st.sampled_from(["utf-8-sig", "utf-16"]),
)
def test_any_table_is_read_back(tmp_path_factory, rows, separator, encoding):
    lines = [HEADER.strip().split(","), *(map(str, (*key, *values)) for key, values in rows.items())]
    path = tmp_path_factory.mktemp("table") / "t.csv"
    path.write_text("\n".join(map(separator.join, lines)), encoding=encoding)
    read = read_optics_table(path, 1.0)
    assert {(name, row[0]): tuple(row[1:3]) for name in read for row in read[name]} == rows
    assert all((np.diff(spectrum[:, 0]) > 0).all() for spectrum in read.values())


@pytest.mark.parametrize(("modality", "more"), [("fdot", ""), ("dot", "frequency = 0")])
def test_check_shows_the_matches(tmp_path, capsys, modality, more):
    case = (
        f'modality = "{modality}"\n[mesh]\nfile = "a.msh"\n[optics]\n{MOUSE}{more}\n'
        'treat_as = { "Left Side" = "fat", 6 = "lungs" }\n'
        "[optodes]\nsources = [[0, 0, -10]]\ndetectors = [[0, 0, 10]]"
    )
    assert main(["check", str(write(tmp_path, {"case.toml": case} | GMSH_2)), "--json"]) == 0
    matches = json.loads(capsys.readouterr().out)["tissues"]
    assert matches == {"left side": "as fat in the mouse atlas", "6": "as lung in the mouse atlas"}


def test_python_gives_the_optics_of_the_case(optics_of, tmp_path):
    mesh = fi.make_mesh([[0, 0], [9, 0], [9, 9], [0, 9]], [[0, 1, 2], [0, 2, 3]], regions=[1, 2])
    names = {1: "soft", 2: "liver"}
    assert vars(optics_of(MOUSE).excitation) == vars(fi.tissue_optics(mesh, 670, treat_as=names))
    own = fi.tissue_optics(mesh, 650, table=tmp_path / "t.csv", treat_as=names)
    assert vars(own) == vars(optics_of(OWN).excitation)
    with pytest.raises(fi.InputError, match="no atlas 'rat'"):
        fi.tissue_optics(mesh, 670, tissue="rat")
