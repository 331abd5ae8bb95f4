from dataclasses import replace

import numpy as np
import pytest

import fdotinv as fi
from benchmarks.eit.tank import Tank
from fdotinv.fem.backend import fd
from fdotinv.fem.domain import Domain
from fdotinv.geometry import shapes
from fdotinv.geometry.electrodes import Electrodes
from fdotinv.geometry.layouts import rings
from fdotinv.geometry.shapes import layered_cylinder
from fdotinv.geometry.transfer import interpolation_matrix
from fdotinv.geometry.validation import checked_mesh
from fdotinv.modalities.eit.model import Impedance
from fdotinv.modalities.eit.network import Network
from fdotinv.modalities.eit.patterns import Patterns, adjacent
from fdotinv.modalities.eit.screening import Screening
from fdotinv.testing import dot_test, taylor_test

RADIUS, COUNT, WIDTH, DEPTH = 100.0, 8, 30.0, 50.0
ELECTRODES = Electrodes(rings(RADIUS, COUNT, start_angle=90), width=WIDTH)
CURRENTS = 1e-3 * np.column_stack([adjacent(COUNT), np.eye(COUNT) - np.roll(np.eye(COUNT), 3, axis=0)])
CONTACTS = np.linspace(20.0, 90.0, COUNT)


def disc(size, facets=4, conforming=True):
    tank = Tank(RADIUS, COUNT, WIDTH) if conforming else Tank(RADIUS, 7, 41.0)
    return Domain.from_arrays(checked_mesh(*tank.triangles(size, facets)))


def tank_model(domain, **options):
    return Impedance(domain, **{"electrodes": ELECTRODES, "currents": CURRENTS, "depth": DEPTH, **options})


def lumpy(points):
    return 0.2 * np.exp(np.sin(points[:, 0] / 30) * np.cos(points[:, -1] / 45 + 1))


def bump(points):
    return 0.2 + 0.4 * np.exp(-np.sum((points - [25, 10]) ** 2, axis=1) / 35**2)


def two_inclusions(points):
    near = [np.linalg.norm(points - centre, axis=1) < 25 for centre in ([45, 10], [-35, -35])]
    return np.select(near, [0.05, 0.8], 0.2)


@pytest.fixture(scope="module")
def coarse():
    return disc(12.0)


@pytest.fixture(scope="module")
def fine():
    return disc(4.0, facets=12)


@pytest.fixture(scope="module")
def cylinder():
    electrodes = Electrodes(rings(RADIUS, 4, [-30, 30], start_angle=10), width=50.0, height=30.0)
    return Impedance(layered_cylinder(RADIUS, 120.0, 25.0), electrodes=electrodes, currents=CURRENTS)


def spectral_readings(conductivity, contacts, core=(0.0, 1.0), modes=200):
    """The complete electrode model by Fourier modes, on a disc with a core (relative radius, contrast)."""
    n = np.arange(1, modes + 1)
    reflection = (1 - core[1]) / (1 + core[1]) * core[0] ** (2 * n)
    energy = np.pi * n * conductivity * DEPTH * 1e-3 * (1 - reflection) / (1 + reflection)
    matrix = np.diag(np.concatenate([[0], energy, energy, np.zeros(COUNT)]))
    nodes, weights = np.polynomial.legendre.leggauss(120)
    for k, contact in enumerate(contacts):
        phases = np.outer(2 * np.pi * k / COUNT + nodes * WIDTH / RADIUS / 2, n)
        jumps = np.column_stack([nodes**0, np.cos(phases), np.sin(phases), -np.eye(COUNT)[[k] * len(nodes)]])
        matrix += (jumps.T * weights / 2) @ jumps / contact
    resistances = np.linalg.inv(matrix[1:, 1:])[-COUNT:, -COUNT:]
    return (CURRENTS.T @ resistances @ adjacent(COUNT)).ravel()


def error(readings, expected):
    return np.linalg.norm(readings - expected) / np.linalg.norm(expected)


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("contacts", [(0.0, 0.0), (30.0, 500.0)])
def test_a_bar_between_tagged_electrodes_obeys_ohms_law(dimension, contacts):
    mesh = fd.RectangleMesh(5, 3, 80, 20) if dimension == 2 else fd.BoxMesh(4, 2, 2, 80, 20, 10)
    model = Impedance(
        mesh,
        electrodes=Electrodes(tags=[1, 2]),
        currents=[2e-3, -2e-3],
        measurements=[1, -1],
        contact_resistance=contacts,
        depth=10.0 if dimension == 2 else None,
    )
    assert model.predict(0.5) == pytest.approx(2e-3 * (0.08 / (0.5 * 0.02 * 0.01) + sum(contacts)), rel=1e-7)


@pytest.mark.parametrize("conforming", [True, False])
def test_readings_converge_to_a_spectral_solution(conforming):
    expected = spectral_readings(0.2, CONTACTS)
    domains = (disc(size, facets, conforming) for size, facets in ((16.0, 4), (4.0, 16)))
    rough, close = (error(tank_model(d, contact_resistance=CONTACTS).predict(0.2), expected) for d in domains)
    assert close < 0.005
    assert close < rough / 5


def test_the_change_that_a_core_makes_matches_a_spectral_solution(fine):
    model = tank_model(fine, contact_resistance=CONTACTS)
    cored = model.predict(lambda points: np.interp(np.linalg.norm(points, axis=1), [58, 62], [0.3, 0.2]))
    expected = spectral_readings(0.2, CONTACTS, core=(0.6, 1.5)) - spectral_readings(0.2, CONTACTS)
    assert error(cored - model.predict(0.2), expected) < 0.03


def test_swapping_drive_and_measurement_changes_nothing(coarse):
    drive, sense = np.random.default_rng(0).standard_normal((2, COUNT, 3))
    drive, sense = drive - drive.mean(axis=0), sense - sense.mean(axis=0)
    there, back = (
        tank_model(coarse, currents=a, measurements=b, contact_resistance=CONTACTS).predict(lumpy)
        for a, b in ((drive, sense), (sense, drive))
    )
    np.testing.assert_allclose(there.reshape(3, 3), back.reshape(3, 3).T, rtol=1e-9)


def test_each_electrode_passes_its_current_and_no_other_boundary_any(cylinder):
    domain, current = cylinder.domain, CURRENTS[:, 9]
    conductivity = domain.local(lumpy, "conductivity")
    response = Network(domain, cylinder.electrodes, 1.0).respond(conductivity, CONTACTS)
    u, v = domain.function(response.fields @ current), fd.TestFunction(domain.space)
    form = domain.function(1e-3 * conductivity) * fd.inner(fd.grad(u), fd.grad(v)) * fd.dx
    inflow = domain.gather(fd.assemble(form).dat.data_ro)
    on_electrode = cylinder.electrodes.shares_on(domain.arrays).toarray() > 0
    np.testing.assert_allclose(inflow @ on_electrode, current, atol=1e-13)
    np.testing.assert_allclose(inflow[~on_electrode.any(axis=1)], 0, atol=1e-13)


@pytest.mark.parametrize("kind", ["2D", "3D", "reference"])
def test_the_derivatives(kind, coarse, cylinder):
    model = cylinder if kind == "3D" else tank_model(coarse, pairs=np.arange(128).reshape(16, 8) % 5 > 0)
    if kind == "reference":
        errors = 1 + 0.05 * np.random.default_rng(1).standard_normal(128)
        model = tank_model(coarse, reference=spectral_readings(0.2, CONTACTS) * errors)
    contacts = np.append(CONTACTS[1:], -5.0)
    assert dot_test(model, lumpy, nuisance=contacts) < 1e-10
    assert taylor_test(model, lumpy, nuisance=contacts) > 1.9


def test_absolute_imaging_finds_inclusions_and_contacts(fine):
    data = tank_model(fine, contact_resistance=CONTACTS).predict(two_inclusions)
    data[::17] = np.nan
    domain = disc(9.0, facets=8)
    result = fi.reconstruct(tank_model(domain), data, noise=0.005, progress=False)
    places = interpolation_matrix(domain.arrays, [[45, 10], [-35, -35], [-20, 70]])
    resistive, conductive, water = places @ result.values["conductivity"]
    assert result.converged
    assert resistive < 0.13 and conductive > 0.3 and water == pytest.approx(0.2, rel=0.15)
    assert error(result.recovered["contact_resistance"], CONTACTS) < 0.2  # their mean would leave 0.38


def test_a_reference_calibrates_the_instrument_and_the_mesh_away(coarse, fine):
    random = np.random.default_rng(2)
    instrument = replace(
        Patterns.checked(COUNT, CURRENTS * (1 + 0.03 * random.standard_normal(16))),
        gain_errors=0.02 * random.standard_normal(COUNT),
        leak=1e-5,
    )
    network = Network(fine, ELECTRODES, DEPTH)
    empty, filled = (
        instrument.read(network.respond(fine.local(field, "field"), CONTACTS).resistances)
        for field in (0.2, bump)
    )
    calibrated, plain = tank_model(coarse, reference=empty), tank_model(coarse, contact_resistance=CONTACTS)
    level = calibrated.reference_conductivity
    assert level == pytest.approx(0.2, rel=0.03)
    np.testing.assert_allclose(calibrated.predict(level), empty, atol=1e-12)
    subtracted = error(plain.predict(bump) - plain.predict(0.2), filled - empty)
    found = error(calibrated.predict(lambda points: bump(points) * level / 0.2) - empty, filled - empty)
    assert found < subtracted / 2


def test_readings_missing_from_the_reference_are_not_used(coarse):
    reference = spectral_readings(0.2, CONTACTS)
    reference[5] = np.nan
    model = tank_model(coarse, reference=reference)
    assert np.flatnonzero(~model.usable).tolist() == [5]
    assert np.isfinite(model.predict(0.3)).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"currents": CURRENTS.T}, "a row for each of the 8 electrodes"),
        ({"currents": np.eye(COUNT)}, "injection 1 add up to 1 A"),
        ({"measurements": np.zeros((COUNT, 2))}, "Column 1 of the measurements"),
        ({"currents": CURRENTS * np.nan}, "finite"),
        ({"pairs": [[0, 8]]}, "counted from 0"),
        ({"contact_resistance": -1}, "not negative"),
        ({"depth": 0}, "depth must be"),
        ({"reference": np.ones((8, 16))}, r"shape \(16, 8\) by injection"),
        ({"reference": np.zeros(128)}, "not all zero"),
    ],
)
def test_bad_input_is_refused(coarse, options, message):
    with pytest.raises(fi.InputError, match=message):
        tank_model(coarse, **options)


def test_the_conductivity_must_be_positive(coarse):
    with pytest.raises(fi.InputError, match="positive everywhere"):
        tank_model(coarse).predict(0.0)


def test_a_resumed_run_keeps_its_fit_though_the_contacts_are_unknown():
    mesh, currents = fd.RectangleMesh(16, 12, 80, 60), np.eye(8) - np.roll(np.eye(8), 3, axis=0)
    electrodes = fi.Electrodes([[x, y] for x in (10, 30, 50, 70) for y in (0, 60)], width=9)
    known, model = (
        fi.Impedance(mesh, electrodes=electrodes, currents=currents, contact_resistance=contact)
        for contact in (0.2, None)
    )
    data = known.predict(lambda points: 1 + 3.0 * (np.linalg.norm(points - 25, axis=1) < 18))
    first = fi.reconstruct(model, data, noise=0.001, progress=False)
    step = fi.reconstruct(model, data, noise=0.001, start=first, max_steps=1, progress=False).history[-1]
    assert first.converged and step["residual"] <= 1.05 * step["target"] and step["change"] < 0.05


def test_the_conductivity_can_be_held_along_the_wall():
    mesh, currents = fd.RectangleMesh(16, 12, 80, 60), np.eye(8) - np.roll(np.eye(8), 3, axis=0)
    electrodes = fi.Electrodes([[x, y] for x in (10, 30, 50, 70) for y in (0, 60)], width=9)
    model = fi.Impedance(mesh, electrodes=electrodes, currents=currents, contact_resistance=0.2)
    points = model.domain.arrays.points
    wall, inclusion = np.abs(points[:, 1] - 30) > 29, np.linalg.norm(points - 30, axis=1) < 15
    result = fi.reconstruct(model, model.predict(1.0 + inclusion), noise=0.005, fixed=wall, progress=False)
    image = result.values["conductivity"]
    np.testing.assert_allclose(image[wall], result.recovered["background"]["conductivity"])
    assert image[inclusion].mean() > 1.3 * image[~inclusion].mean()


def test_two_ranks_agree_with_one(mpirun, tmp_path):
    script = tmp_path / "ranks.py"
    script.write_text(
        "import numpy as np\n"
        "import fdotinv as fi\n"
        "from fdotinv.fem.backend import fd\n"
        "from fdotinv.testing import dot_test\n"
        "electrodes = fi.Electrodes([[x, y] for x in (10, 30, 50, 70) for y in (0, 60)], width=9)\n"
        "currents = np.eye(8) - np.roll(np.eye(8), 3, axis=0)\n"
        "truth = lambda points: 1 + (np.linalg.norm(points - 30, axis=1) < 15)\n"
        "found = []\n"
        "for comm in (fd.COMM_WORLD, fd.COMM_SELF):\n"
        "    mesh = fd.RectangleMesh(16, 12, 80, 60, comm=comm)\n"
        "    tagged = fi.Impedance(mesh, electrodes=fi.Electrodes(tags=[1, 2]), currents=[1, -1])\n"
        "    np.testing.assert_allclose(tagged.predict(1.0), [4 / 3, -4 / 3], rtol=1e-7)\n"
        "    known = fi.Impedance(mesh, electrodes=electrodes, currents=currents, contact_resistance=0.2)\n"
        "    empty = known.predict(1.0)\n"
        "    model = fi.Impedance(mesh, electrodes=electrodes, currents=currents, reference=empty)\n"
        "    dot_test(model, truth, nuisance=np.full(8, 0.1))\n"
        "    options = dict(noise=0.002, max_steps=1, priorconditioner='exact', progress=False)\n"
        "    result = fi.reconstruct(model, known.predict(truth), **options)\n"
        "    frames = empty + np.outer(np.linspace(0, 0.1, 20), known.predict(truth) - empty)\n"
        "    last = fi.reconstruct(model, frames, noise=0.001, intervals=False, progress=False)\n"
        "    assert not last.history[0]['iterations']\n"
        "    found.append(np.sort([result.values['conductivity'], last.values['conductivity']]))\n"
        "assert np.ptp(found[0]) > 0.3\n"
        "np.testing.assert_allclose(*found, rtol=1e-3)\n"
    )
    finished = mpirun(script)
    assert finished.returncode == 0, finished.stderr


def test_a_leak_is_a_conductance_from_each_electrode_to_the_sink():
    admittance = np.random.default_rng(3).uniform(-1, 0, (COUNT, COUNT))
    admittance += admittance.T
    admittance -= np.diag(admittance.sum(axis=0))
    leak, resistances, star = 1e-4, np.linalg.pinv(admittance), np.eye(COUNT) - np.eye(COUNT)[:, [1]]
    exact = CURRENTS[:, 0] @ np.linalg.pinv(admittance + leak * star @ star.T) @ adjacent(COUNT)
    tight = Patterns.checked(COUNT, CURRENTS[:, 0])
    effect = replace(tight, leak=leak).read(resistances) - tight.read(resistances)
    assert error(effect, exact - tight.read(resistances)) < 1e-3


def test_with_all_electrodes_driven_only_a_broken_symmetry_is_a_fault():
    electrodes, angles = Electrodes(rings(150.0, 32, start_angle=90), width=25.0), np.arange(32) * np.pi / 16
    currents = np.column_stack([wave(k * angles) for k in range(1, 16) for wave in (np.cos, np.sin)])
    conforming = checked_mesh(*Tank(150.0, 32, 25.0).triangles(8.0, 8))
    body = Impedance(conforming, electrodes=electrodes, currents=currents, measurements=np.eye(32))
    patterns = Patterns.checked(32, currents, np.eye(32))
    readings = body.predict(two_inclusions) - 0.1 * patterns.read(np.eye(32))  # with negative contacts
    network = Network(Domain.of(shapes.disc(150.0, 8.0)), electrodes, 1000.0)
    for gain, faulty in ((1.0, []), (0.5, [5])):
        spoilt = readings * np.where(patterns.pairs[:, 1] == 5, gain, 1)
        assert list(Screening.of(network, patterns, spoilt, None, reference=False).faulty) == faulty
