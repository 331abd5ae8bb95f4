"""The calibration where the model itself errs: by diffusion, by its mesh, and by organs that take up dye."""

import numpy as np
import pytest

import fdotinv as fi
from benchmarks.common.phantom_suite import PHANTOMS
from fdotinv.light.calibration import calibration
from tests.modalities.fdot.test_calibration import AMOUNT, GUESS, TRUE, check_image, disc, dye, model, scan
from tests.preparing import prepared


def readings(image=dye, optics=TRUE, **options):
    true, random = model(optics, 1 / 3, **options), np.random.default_rng(0)
    light = true.excitation_readings
    noisy = [values * random.normal(1, 0.005, len(light)) for values in (light, light * true.predict(image))]
    return dict(zip(("excitation", "emission"), noisy, strict=True))


def soft_tissue(facts):
    return facts["optics"][0]["fitted"]


@pytest.mark.parametrize(("light", "share"), [("diffusion", 0), ("sp3", 1)])
def test_the_fit_tells_real_light_from_diffuse_light(light, share):
    optics = fi.Tissue(mua={0: 0.04, 1: 0.08}, musp=1.0)
    result = fi.reconstruct(model(GUESS), readings(optics=optics, light=light), progress=False)
    assert round(result.recovered["sp3_share"]) == share
    assert "distrusted" not in result.recovered
    check_image(result, 0.15)


def test_real_light_does_not_spoil_the_true_optics():
    result = fi.reconstruct(model(emission=TRUE), readings(light="sp3"), progress=False)
    check_image(result, 0.1)


def test_a_narrow_prior_holds_the_scattering():
    loose, tight = (
        soft_tissue(
            prepared(model(fi.Tissue(mua=0.035, musp=1.4, musp_std=std)), scan(), None).findings.facts
        )["musp"]
        for std in (0.3, 0.005)
    )
    assert loose == pytest.approx(1, rel=0.1) and tight == pytest.approx(1.4, rel=0.05)


def optics_on_a_coarser_mesh():
    """Also run on two ranks."""
    domain, limit = disc(0.45), calibration._MOST_VERTICES
    calibration._MOST_VERTICES = len(domain.arrays.points) // 2
    try:
        assert len(calibration._fit_domain(domain).arrays.points) <= calibration._MOST_VERTICES
        problem = prepared(model(GUESS, 0.45), scan(), None)
    finally:
        calibration._MOST_VERTICES = limit
    assert problem.model.domain is domain and not problem.findings.messages
    return list(soft_tissue(problem.findings.facts).values())


def test_a_large_mesh_is_fitted_on_a_coarser_one():
    assert optics_on_a_coarser_mesh() == pytest.approx([0.02, 1], rel=0.1)


def test_two_ranks_fit_on_a_coarser_mesh_too(mpirun):
    script = "from tests.modalities.fdot.test_real_light import *; x = optics_on_a_coarser_mesh()"
    done = mpirun("-c", f"{script}; disc(0.45).comm.rank or print(*x)")
    assert [float(word) for word in done.stdout.split()] == pytest.approx([0.02, 1], rel=0.1), done.stderr


def test_an_optode_that_a_fit_slides_far_stays_on_the_skin():
    fibres = model().instrument
    moved = fibres.moved(*(np.full((len(optodes), 1), 20.0) for optodes in fibres.optodes.values()))
    for kind, points in moved.markers.items():
        radii = np.linalg.norm([points, fibres.markers[kind]], axis=2)
        assert radii[0] == pytest.approx(radii[1], rel=0.01)
        assert np.linalg.norm(points - fibres.markers[kind], axis=1).min() > 5


def test_an_organ_leaves_most_of_a_lesion_that_nearly_fills_it():
    phantom = next(phantom for phantom in PHANTOMS if phantom.name == "organs, faint")
    fitted, (_, ratios) = phantom.model(1.0), phantom.readings(1.0)
    domain, result = fitted.domain, fi.reconstruct(fitted, ratios, noise=phantom.noise, progress=False)
    assert result.inclusions[0].amount > 0.75 * domain.mass @ (
        phantom.truth(domain.points) - phantom.background
    )


def test_an_organ_s_uptake_is_not_gathered_into_the_lesion_beside_it():
    def image(points):
        return dye(points) + 2e-4 * np.where(np.linalg.norm(points, axis=1) < 3.9, 4, 1)

    result = fi.reconstruct(model(emission=TRUE), readings(image), progress=False)
    assert result.converged and len(result.history) < 25
    assert result.inclusions[0].amount == pytest.approx(AMOUNT, rel=0.08)
    low, high = next(region for region in result.regions if region.label == 1).amount_interval
    assert low < 8e-4 * np.pi * 16 < high
