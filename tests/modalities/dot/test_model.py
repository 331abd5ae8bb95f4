import numpy as np
import pytest
from scipy.special import ive

import fdotinv as fi
from fdotinv.geometry.layouts import rings
from fdotinv.geometry.shapes import layered_cylinder
from fdotinv.testing import dot_test, taylor_test
from tests.optical import ABSORBER, PHANTOM, RADIUS, SCATTERER, contrast_error, disc, near, noisy, ring_model
from tests.synthetic import box

UNIFORM = {"mua": 0.01, "musp": 1.0}


def bessel_readings(frequency, count=12, width=1.5):
    """The Fourier series of the uniform disc, with Keijzer's A for an index of 1.4."""
    kappa, escape = 1 / (3 * 1.01), 1 / (2 * 2.74386)
    k = np.sqrt((0.01 - 2j * np.pi * frequency * 1.4 / 2.99792458e5) / kappa)
    angles, n = np.linspace(0, 2 * np.pi, 1024, endpoint=False), np.arange(70)
    profile = np.exp(-((2 * RADIUS * np.sin(angles / 2)) ** 2) / (2 * width**2))
    modes = np.fft.rfft(profile / profile.sum()).real[n]
    slopes = k * ive(n + 1, k * RADIUS) / ive(n, k * RADIUS) + n / RADIUS
    terms = (2 - (n == 0)) * (escape * modes) ** 2 / (kappa * slopes + escape) / (2 * np.pi * RADIUS)
    apart = 2 * np.pi / count * (np.arange(count) + 0.5 - np.arange(count)[:, None])
    readings = np.cos(np.outer(apart, n)) @ terms
    return np.concatenate([np.log(abs(readings)), np.angle(readings)][: 1 + bool(frequency)])


@pytest.fixture(scope="module")
def clean():
    return ring_model(disc(33)).predict(PHANTOM)


@pytest.mark.parametrize("frequency", [0, 200])
def test_amplitude_and_phase_converge_to_the_closed_form(frequency):
    exact = bessel_readings(frequency)
    coarse, fine = (
        abs(ring_model(disc(circles), frequency=frequency).predict(UNIFORM) - exact)
        .reshape(-1, 144)
        .max(axis=1)
        for circles in (17, 34)
    )
    assert np.all(fine < [0.015, 0.002][: len(fine)])
    assert np.all(coarse > 3 * fine)


def test_quadratic_elements_find_the_error_of_the_mesh():
    model = ring_model(disc(10))
    error = (bessel_readings(200) - model.predict(UNIFORM)).reshape(2, -1)
    left = error - model.mesh_errors(model.parameters(UNIFORM))[:, 0].reshape(2, -1)
    assert np.all(left.std(axis=1) < 0.25 * error.std(axis=1))


@pytest.mark.parametrize("frequency", [100, 1000])
def test_multigrid_agrees_with_the_factor_in_the_faintest_readings(frequency, monkeypatch):
    def readings(memory):
        monkeypatch.setenv("FDOTINV_MEMORY_GB", memory)
        sources, detectors = fi.Optodes([[0, 3]]), fi.Optodes([[x, 6] for x in range(10, 200, 20)])
        model = ring_model(box([200, 6], [200, 6]), sources=sources, detectors=detectors, frequency=frequency)
        found = [  # each starts from the fields of the one before
            model.predict({"mua": lambda p, rise=rise: 0.01 + rise * (p[:, 0] > 90), "musp": 1.0})
            for rise in (0.01, 0.0101, 0.0, 0.005)
        ]
        assert model._latest[1][0].direct == (memory == "100")
        return found

    factored = readings("100")
    assert np.ptp(factored[0][:10]) > np.log(1e20)
    np.testing.assert_allclose(readings("1e-4"), factored, atol=1e-4)


def test_predicted_phase_grows_through_whole_turns():
    phase = ring_model(disc(24), frequency=2000).predict(UNIFORM)[144:150]
    assert phase[-1] > 4
    np.testing.assert_allclose(phase, np.unwrap(bessel_readings(2000)[144:150]), atol=0.05)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"frequency": 0},
        {"unknowns": ["musp"]},
        {"dimension": 3, "sources": fi.Optodes(rings(RADIUS, 3, [0]))},
    ],
    ids=["both", "continuous", "scattering", "3D"],
)
def test_the_jacobian_is_the_derivative(changes):
    changes, mesh = dict(changes), disc(6)
    if changes.pop("dimension", 2) == 3:
        mesh, changes["detectors"] = (
            layered_cylinder(RADIUS, 10, 4),
            fi.Optodes(rings(RADIUS, 4, [2]), width=2),
        )
    model, rng = ring_model(mesh, 5, **changes), np.random.default_rng(0)
    fields = {name: value * rng.uniform(1, 2, len(mesh.points)) for name, value in UNIFORM.items()}
    assert dot_test(model, fields) < 1e-10
    assert taylor_test(model, fields) > 1.9


@pytest.mark.parametrize("noise", [0.003, None])
def test_the_default_finds_both_inclusions_and_the_instrument(clean, noise):
    mesh, (log_amplitude, phase) = disc(14), np.split(noisy(clean, 0.003, 0.003), 2)
    model = ring_model(mesh, optics=fi.Tissue(mua=0.02, musp=0.7))
    result = fi.reconstruct(
        model, 50 * np.exp(log_amplitude + 1j * (phase + 2.8)), noise=noise, progress=False
    )
    assert result.converged and not result.warnings
    assert max(contrast_error(result.values[name], mesh.points, name) for name in PHANTOM) < 0.65
    assert result.recovered["gain"] == pytest.approx(50, rel=0.15)
    assert result.recovered["phase_offset"] == pytest.approx(2.8, abs=0.03)
    assert "source_gains" not in result.recovered


def test_unequal_optodes_are_noticed(clean):
    mesh, gains = disc(14), np.random.default_rng(1).normal(0, 0.3, 12)
    data = noisy(clean, 0.003, 0.003) + np.append(gains.repeat(12), np.zeros(144))
    result = fi.reconstruct(ring_model(mesh), data, progress=False)
    np.testing.assert_allclose(np.log(result.recovered["source_gains"]), gains - gains.mean(), atol=0.06)
    assert contrast_error(result.values["mua"], mesh.points, "mua") < 0.7


def test_a_run_leaves_its_model_as_it_was(clean):
    model, data = ring_model(disc(10)), noisy(clean, 0.003, 0.003)
    before = model.predict(UNIFORM)
    first, second = (fi.reconstruct(model, data, max_steps=2, progress=False) for _ in range(2))
    np.testing.assert_allclose(second.values["mua"], first.values["mua"], rtol=1e-6)
    np.testing.assert_allclose(model.predict(UNIFORM), before, atol=1e-12)
    assert 0.5 < first.recovered["mesh_error_share"] <= 1


def listed(result):
    return sorted(
        (one["field"], *np.round(np.divide(one["centre"], 2)) * 2)
        for one in result.inclusions
        if one["significant"]
    )


def test_a_narrow_fan_keeps_its_background_and_says_so(clean):
    sources, detectors = np.indices((12, 12)).reshape(2, -1)
    kept = np.isin((detectors - sources) % 12, (4, 5, 6, 7))
    model = ring_model(
        disc(14), pairs=np.column_stack([sources, detectors])[kept], optics=fi.Tissue(mua=0.012, musp=1.1)
    )
    result = fi.reconstruct(model, noisy(clean, 0.002, 0.002)[np.tile(kept, 2)], progress=False)
    assert result.recovered["background"] == pytest.approx({"mua": 0.012, "musp": 1.1}, rel=0.2)
    assert 0.5 < result.recovered["gain"] < 2
    assert "tell the gain from the background" in result.warnings[0]


def test_an_absorber_is_no_scatterer_in_readings_with_less_noise_than_stated():
    data = ring_model(disc(20)).predict({**PHANTOM, "musp": 1.1})
    result = fi.reconstruct(ring_model(disc(14)), data, noise=0.01, progress=False)
    assert listed(result) == [("mua", *ABSORBER)]
    np.testing.assert_allclose(result.values["musp"], 1.1, rtol=0.05)


@pytest.mark.parametrize(
    ("amplitudes", "turning", "gain", "cause"),
    [
        (lambda own, noise: noise - 16, 3, "auto", "seems dead"),
        (lambda own, noise: noise + own, 3, "auto", "others"),  # dead in the reference too
        (lambda own, noise: own + 0.4, 0, "common", "reads 1.5 times"),
    ],
)
def test_a_faulty_optode_is_named_and_left_out(clean, amplitudes, turning, gain, cause):
    data, rng = noisy(clean, 0.003, 0.003).reshape(2, 12, 12), np.random.default_rng(1)
    data[0, :, 4] = amplitudes(data[0, :, 4], rng.normal(0, 0.5, 12))
    data[1, :, 4] += rng.uniform(-turning, turning, 12)
    result = fi.reconstruct(ring_model(disc(12), gain=gain), data.ravel(), progress=False)
    ((left_out,), (warning,)) = result.recovered["distrusted"], result.warnings
    assert (left_out["kind"], left_out["index"]) == ("detector", 4)
    assert warning.startswith("Detector 5 was left out") and cause in warning
    assert result.converged and listed(result) == [("mua", *ABSORBER), ("musp", *SCATTERER)]


def test_a_clipped_detector_is_named_and_keeps_its_faint_readings(clean):
    data = noisy(clean, 0.003, 0.003).reshape(2, 12, 12)
    ceiling = np.quantile(data[0, :, 4], 0.6)
    data[0, :, 4] = data[0, :, 4].clip(max=ceiling)
    result = fi.reconstruct(ring_model(disc(12)), data.ravel(), progress=False)
    (warning,) = result.warnings
    assert warning.startswith("Detector 5 was partly left out") and "saturated" in warning
    lost = np.isnan(result.readings["measured"]).reshape(2, 12, 12)
    assert np.all(lost == ((np.arange(12) == 4) & (data[0] > ceiling + np.log(0.9))))
    assert result.converged and listed(result) == [("mua", *ABSORBER), ("musp", *SCATTERER)]


@pytest.mark.parametrize(("count", "size", "outliers"), [(2, 1.0, 2), (16, 0.025, None)])
def test_accidents_are_left_out_and_heavy_tails_are_not_imaged(clean, count, size, outliers):
    model, data = ring_model(disc(12)), noisy(clean, 0.003, 0.003)
    data[
        144 + np.random.default_rng(0).choice(np.flatnonzero(model.distances > 15), count, replace=False)
    ] += size
    result = fi.reconstruct(model, data, progress=False)
    assert result.recovered.get("outliers") == outliers
    assert listed(result) == [("mua", *ABSORBER), ("musp", *SCATTERER)]


def test_residuals_that_follow_the_distance_are_reported(clean):
    model = ring_model(disc(12))
    data = noisy(clean, 0.003, 0.003) + np.append(np.zeros(144), 0.02 * (np.abs(model.distances - 24) < 1))
    warnings = fi.reconstruct(model, data, progress=False).warnings
    assert any("follow the distance" in text for text in warnings)


def test_an_understated_noise_is_reported(clean):
    result = fi.reconstruct(ring_model(disc(14)), noisy(clean, 0.003, 0.03), noise=0.003, progress=False)
    assert [text.split()[:3] for text in result.warnings] == [["The", "phases", "scatter"]]


@pytest.mark.parametrize("optics", [None, fi.Tissue(mua=0.012, musp=1.1)], ids=["fitted", "stated"])
def test_a_reference_takes_out_the_gains(optics):
    model, rng = ring_model(disc(8), optics=fi.Tissue(mua=0.02, musp=0.7)), np.random.default_rng(0)
    gains = 3 + (rng.normal(0, 0.3, (2, 12, 1)) + rng.normal(0, 0.3, (2, 1, 12))).ravel()
    data, reference = model.predict(PHANTOM), model.predict({"mua": 0.012, "musp": 1.1})
    np.testing.assert_allclose(
        fi.calibrate(model, data + gains, reference + gains, optics=optics), data, atol=2e-3
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [({"frequency": 1e8}, "MHz"), ({"gain": "comon"}, "'common'"), ({"unknowns": ["mus"]}, "unknowns must")],
)
def test_bad_settings_are_refused(changes, message):
    with pytest.raises(fi.InputError, match=message):
        ring_model(None, **changes)


SCRIPT = """
import os, sys
from unittest import mock
import numpy as np
import fdotinv as fi
from fdotinv.testing import dot_test, taylor_test
from tests.optical import PHANTOM, disc, noisy, ring_model

model = ring_model(disc(7), 6, gain="common")
dot_test(model, PHANTOM), taylor_test(model, PHANTOM)
linear = model.linearise(model.parameters(PHANTOM))
with mock.patch.object(type(model.domain), "gather", side_effect=AssertionError("a whole vector")):
    linear.jacobian.rmatvec(linear.jacobian.matvec(model.parameters(PHANTOM)))
readings, gap = model.predict(PHANTOM), model.mesh_errors(model.parameters(PHANTOM))
prior = fi.GeneralisedGaussian(threshold=0.01)
options = dict(method="multigrid", levels=2, prior=prior, beta=1.0, tolerance=0, max_steps=2, progress=False)
noise, costs = fi.Noise(relative=0.01, model_error=0), []
for optimiser in ("newton", "coordinate_descent"):
    result = fi.reconstruct(model, noisy(readings, 0.01, 0.01), noise=noise, optimiser=optimiser, **options)
    costs.append([step["cost"] for step in result.history])
os.environ["FDOTINV_MEMORY_GB"] = "1e-6"
np.testing.assert_allclose(ring_model(model.domain, 6).predict(PHANTOM), readings, atol=1e-5)
del os.environ["FDOTINV_MEMORY_GB"]
if model.domain.comm.rank == 0:
    np.savez(sys.argv[1], readings=readings, gap=gap, costs=costs)
"""


def test_two_ranks_agree_with_one(mpirun, tmp_path, monkeypatch, pytestconfig):
    pytest.importorskip("numba")
    run = mpirun(
        "-c", f"import sys; sys.path.insert(0, {str(pytestconfig.rootpath)!r})\n{SCRIPT}", tmp_path / "two"
    )
    assert run.returncode == 0, run.stderr
    monkeypatch.setattr("sys.argv", ["", str(tmp_path / "one")])
    exec(SCRIPT, {})
    one, two = (np.load(tmp_path / f"{name}.npz") for name in ("one", "two"))
    for name in ("readings", "gap"):
        np.testing.assert_allclose(two[name], one[name], atol=1e-8)
    assert np.all(np.diff(two["costs"]) <= 0)
    np.testing.assert_allclose(two["costs"][:, -1], one["costs"][:, -1], rtol=0.05)


def test_a_coarse_mesh_brings_a_warning_and_wider_intervals_but_no_false_scatterer():
    fine, random = ring_model(disc(22), 10), np.random.default_rng(0)
    data = {
        name: fine.predict({"mua": mua, "musp": 1.5}) + random.normal(0, 0.001, fine.count)
        for name, mua in (
            ("readings", lambda points: 0.015 + 0.06 * near(points, ABSORBER)),
            ("reference", 0.015),
        )
    }
    result = fi.reconstruct(ring_model(disc(5), 10, mesh_correction=False), data, progress=False)
    (found,), (warning,) = result.inclusions, result.warnings
    assert found.field == "mua" and found.significant and np.linalg.norm(found.centre - ABSORBER) < 1
    assert found.amount_interval[0] < 0.06 * 16 * np.pi < found.amount_interval[1]
    assert "mesh is coarse" in warning and result.recovered["background"]["musp"] < 0.9 * 1.5
