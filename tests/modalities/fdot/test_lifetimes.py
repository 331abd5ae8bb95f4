import json

import numpy as np
import pytest

import fdotinv as fi
from benchmarks.common.counting import counted, expected
from fdotinv.cli import main
from fdotinv.geometry.layouts import rings
from fdotinv.io.case import read_case
from fdotinv.light.calibration.arrivals import ArrivalFit, Arrivals
from fdotinv.light.calibration.basis import OpticsBasis
from fdotinv.light.calibration.excitation_model import ExcitationModel
from fdotinv.light.transport.transfer import Transfer
from fdotinv.modalities.fdot import case as fdot
from fdotinv.modalities.fdot import demo
from tests.optical import RADIUS, disc, near
from tests.samples import write

CENTRES, LIFETIMES, WIDTH = np.array([[6, 4], [-6, -4]]), (0.5, 1.4), 25.0
AMOUNT = 0.01 * np.pi * 3**2
CASE = """[mesh]
file = "disc.npz"
[optics]
mua = 0.02
musp = 1.0
%s
[optodes]
sources = { ring = 12 }
detectors = { ring = 12, start_angle = 15 }
width = 1.5
[data]
%s
"""


def model_on(mesh, mua=0.02, musp=1.0, count=12):
    sources, detectors = (fi.Optodes(rings(RADIUS, count, start_angle=angle), width=1.5) for angle in (0, 15))
    return fi.Fluorescence(
        mesh, sources=sources, detectors=detectors, excitation=fi.Tissue(mua=mua, musp=musp)
    )


@pytest.fixture(scope="module")
def transfers():
    return transfers_on(disc(30))


def transfers_on(mesh):
    model = model_on(mesh)
    inside = np.array([near(model.domain.points, centre, 3) for centre in CENTRES])
    transfer = Transfer(model.excitation)
    emitted = transfer.fluorescent(
        model.emission.light.transport, 0.01 * inside.sum(axis=0), LIFETIMES @ inside
    )
    return transfer.direct, emitted


def case_with(folder, optics, data):
    np.savez(folder / "disc.npz", node=disc(16).points, elem=disc(16).cells + 1)
    return write(folder, {"case.toml": CASE % (optics, data)})


def assert_both_found(result, tolerance):
    found = sorted(result.inclusions, key=lambda one: -one.centre[0])
    np.testing.assert_allclose([one.centre for one in found], CENTRES, atol=1)
    np.testing.assert_allclose([one.lifetime for one in found], LIFETIMES, rtol=tolerance)
    np.testing.assert_allclose([one.amount for one in found], AMOUNT, rtol=0.12)
    return found


def histograms_of(transfers):
    random = np.random.default_rng(0)
    return {
        name: counted(1e9 * gain * expected(light, WIDTH), WIDTH, 40, 500, random, gain)
        for name, light, gain in zip(("excitation", "emission"), transfers, (1, 10), strict=True)
    }


def found_by_histograms():
    result = fi.reconstruct(model_on(disc(10), 0.03), histograms_of(transfers_on(disc(14))), progress=False)
    found = [[one.amount, one.lifetime] for one in sorted(result.inclusions, key=lambda one: one.centre[0])]
    return [*np.ravel(found), result.recovered["drift_ps"], max(result.curves[-1]["predicted"])]


def test_two_ranks_find_what_one_does(mpirun):
    script = "from tests.modalities.fdot.test_lifetimes import *; x = found_by_histograms()"
    done = mpirun("-c", f"{script}; model_on(disc(10)).domain.comm.rank or print(*x)")
    assert [float(word) for word in done.stdout.split()] == pytest.approx(found_by_histograms(), rel=0.01), (
        done.stderr
    )


def test_histograms_measure_the_scattering_and_the_lifetimes_and_unmix_two_dyes(transfers):
    """The guess has the true attenuation, so continuous light would take it for the truth."""
    data, mesh = histograms_of(transfers), disc(16)
    regions = {"dyed": near(mesh.points, CENTRES[0], 5), "beside": near(mesh.points, [6, 10], 2.5)}
    result = fi.reconstruct(
        model_on(mesh, 0.03, 2 / 3), data | {"lifetimes": LIFETIMES}, regions=regions, progress=False
    )
    assert result.regions["dyed"].lifetime == pytest.approx(LIFETIMES[0], rel=0.05)
    assert result.regions["beside"].lifetime is None
    assert result.converged and not result.warnings
    assert result.recovered["optics"][0]["fitted"] == pytest.approx({"mua": 0.02, "musp": 1.0}, rel=0.04)
    assert result.recovered["drift_ps"] == pytest.approx(40, abs=6)
    found = assert_both_found(result, 0.03)
    np.testing.assert_allclose([one.dye_shares for one in found], np.eye(2), atol=0.05)
    for one, centre, lifetime in zip(found, CENTRES, LIFETIMES, strict=True):
        assert one.lifetime_interval[0] < lifetime < one.lifetime_interval[1] < 1.1 * lifetime
        np.testing.assert_allclose(result.maps["lifetime"][near(mesh.points, centre, 2)], lifetime, rtol=0.05)
        own = result.maps[f"yield_{lifetime}ns"]
        assert own[near(mesh.points, centre, 5)].sum() > 0.9 * own.sum()
    assert not result.maps["lifetime"][near(mesh.points, [-6, 8])].any()
    for curve in result.curves:
        predicted, measured = np.array([curve["predicted"], curve["measured"]])
        assert np.all(np.abs(measured - predicted) < 0.05 * predicted.max() + 4 * predicted**0.5)


def test_the_delays_jacobian_is_their_derivative():
    stated = model_on(disc(5), count=4).excitation
    used = np.arange(16)
    model = ExcitationModel(stated, OpticsBasis(stated.instrument.domain), used >= 0, used, 0.0)
    fit, x = ArrivalFit(model, Arrivals(1.0, np.full(16, 0.5), np.full(16, 0.01)), used), np.zeros(model.size)
    misfit, columns = fit.joined(x, lambda _: np.zeros(16), model.jacobian(x, smooth=True), np.ones(16))
    direction = np.zeros(model.size)
    for name in ("mua", "musp", "smooth"):
        direction[model.parts[name]] = np.random.default_rng(0).normal(size=len(direction[model.parts[name]]))
    large, small = (
        np.linalg.norm((misfit(h * direction) - misfit(x) + h * columns @ direction)[16:])
        for h in (0.02, 0.01)
    )
    assert large / small == pytest.approx(4, rel=0.05)


def modulated_file(path, transfers, frequency, phase_noise=0.003, first=0):
    direct, emitted = (light(-2e-3j * np.pi * frequency) for light in transfers)
    columns = [part for light in (direct, emitted) for part in (np.angle(light, deg=True), np.abs(light))]
    rows = np.column_stack([*np.indices((12, 12)).reshape(2, -1) + 1, np.ones(144), *columns])
    rows[:, 3:] *= np.random.default_rng(0).normal(1, [phase_noise, 0.003] * 2, (144, 4))
    header = "source detector active xphase xamplitude flphase flamplitude"
    np.savetxt(path, rows[first:], fmt="%.8g", header=header, comments="")


def test_nirfasts_modulated_readings_give_lifetimes_and_amounts(tmp_path, transfers):
    modulated_file(tmp_path / "scan.paa", transfers, 100)
    loaded = fdot.load(read_case(case_with(tmp_path, "frequency = 100", 'file = "scan.paa"')))
    assert_both_found(fi.reconstruct(loaded.model, loaded.data, progress=False), 0.05)


def test_each_of_several_frequencies_counts_towards_the_lifetimes(tmp_path, transfers):
    """The lower frequency's phases are too noisy to serve alone, and the higher lacks some pairs."""
    modulated_file(tmp_path / "low.paa", transfers, 20, phase_noise=0.5)
    modulated_file(tmp_path / "high.paa", transfers, 150, first=5)
    case = case_with(tmp_path, "frequency = [20, 150]", 'file = ["low.paa", "high.paa"]')
    assert_both_found(fi.load_case(case).reconstruct(progress=False), 0.04)
    with pytest.raises(fi.InputError, match="a list of 2 files"):
        fdot.describe(read_case(case_with(tmp_path, "frequency = [20, 150]", 'file = "low.paa"')))


def test_simulated_histograms_come_back_from_the_command_line(tmp_path, capsys):
    case = str(case_with(tmp_path, "", 'file = "scan.npz"\nbin_width = 50\nemission_gain = 20'))
    spheres = [
        {"centre": centre, "radius": 3, "yield": 0.01, "lifetime": lifetime}
        for centre, lifetime in zip(CENTRES.tolist(), LIFETIMES, strict=True)
    ]
    (tmp_path / "truth.json").write_text(json.dumps({"spheres": spheres}))
    assert (
        main(["simulate", case, "--truth", str(tmp_path / "truth.json"), "-o", str(tmp_path / "scan.npz")])
        == 0
    )
    assert main(["check", case]) == main(["reconstruct", case, "-o", str(tmp_path / "out")]) == 0
    assert_both_found(fi.load_result(tmp_path / "out"), 0.03)
    assert ", lifetime " in "".join(capsys.readouterr())
    page = (tmp_path / "out" / "report.html").read_text()
    assert "Lifetime (ns)" in page and "Emission by time" in page

    arrays = dict(np.load(tmp_path / "scan.npz"))
    np.savez(
        tmp_path / "scan.npz", **arrays | {"excitation": arrays["emission"], "emission": arrays["excitation"]}
    )
    with pytest.raises(fi.InputError, match="swapped"):
        fdot.describe(read_case(tmp_path / "case.toml"))


def test_the_timed_demo_writes_a_usable_case(tmp_path, monkeypatch):
    for name, size in (("_SIZE", 5.0), ("_FINER_SIZE", 3.5)):
        monkeypatch.setattr(demo, name, size)
    emission = fdot.load(read_case(demo.write(tmp_path, timed=True))).data["emission"]
    assert emission.counts.shape == (48 * 48, 250) and 0.8 < emission.delay < 2


@pytest.mark.parametrize(
    ("more", "message"), [({"lifetimes": [1, 1.1]}, "differ by"), ({"lifetimes": [1, 2]}, "Histograms")]
)
def test_lifetimes_need_times_and_two_dyes(more, message):
    with pytest.raises(fi.InputError, match=message):
        fi.reconstruct(
            model_on(disc(3), count=4), {"excitation": np.ones(16), "emission": np.ones(16)} | more
        )
