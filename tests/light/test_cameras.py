from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import fdotinv as fi
from fdotinv.fem.domain import Domain
from fdotinv.geometry.layouts import rings
from fdotinv.geometry.pixels import Pixels
from fdotinv.geometry.shapes import layered_cylinder
from fdotinv.solvers.multigrid.coordinate_descent import _formed
from fdotinv.testing import dot_test
from tests.closed_forms import Ball
from tests.optical import RADIUS, disc, near
from tests.preparing import prepared

OPTICS = {"excitation": fi.Tissue(mua=0.03, musp=1.0), "emission": fi.Tissue(mua=0.01, musp=0.7)}
SOURCES = fi.Optodes(rings(8, 3, [1.0]), width=2.0)
VIEWS = fi.Camera((1, 0, 0), pixel_size=1.0, shape=(10, 18)).turned([0, 120, 240])


@cache
def cylinder(size=2.0):
    return Domain.from_arrays(layered_cylinder(8, 12, size))


def filmed(**options):
    defaults = {"sources": SOURCES, "detectors": VIEWS, "precision": "double", **OPTICS}
    return fi.Fluorescence(cylinder(), **{**defaults, **options})


def dye(points):
    return 0.01 * np.exp(-((points - (2, 3, 1)) ** 2).sum(axis=1) / 20)


def test_images_of_a_disc_match_the_bessel_series():
    ball, angles = Ball(2, 8.0), np.radians([0, 100])
    sources = 8 * np.array([[np.cos(0.5), np.sin(0.5)], [0, -1]])
    views = fi.Camera((1, 0), pixel_size=0.5, shape=40).turned(np.degrees(angles))
    model = fi.Fluorescence(ball.mesh(5), sources=fi.Optodes(sources, width=2.5), detectors=views, **OPTICS)
    excitation, ratio = model.to_images(model.excitation_readings), model.to_images(model.predict(0.01))
    right = 0.5 * (np.arange(40) - 19.5)
    seen = np.abs(right) + 0.25 < 8 * np.sin(np.radians(70))
    for k, angle in enumerate(angles):
        assert np.array_equal(np.isfinite(ratio[k]), seen)
        place = (-np.sqrt(64 - right[seen] ** 2) - 1j * right[seen]) * np.exp(1j * angle)
        pair = 2.5, sources[[k]], np.column_stack([place.real, place.imag])
        exact = ball.excitation((0.03, 1.0), *pair)[0]
        assert excitation[k, seen] == pytest.approx(exact, rel=0.015)
        emission = ball.emission((0.03, 1.0), (0.01, 0.7), *pair, lambda r: 0.01)[0]
        assert ratio[k, seen] == pytest.approx(emission / exact, rel=0.015)


def test_small_pixels_read_what_point_detectors_do():
    model = filmed(detectors=fi.Camera((1, 1, 0), pixel_size=0.4, shape=(3, 4)))
    points = (model.instrument.pixels.means @ cylinder().arrays.points)[:12]
    fibres = filmed(detectors=fi.Optodes(points))
    assert model.excitation_readings == pytest.approx(fibres.excitation_readings, rel=1e-9)
    assert model.predict(dye) == pytest.approx(fibres.predict(dye), rel=1e-9)
    assert [column[17] for column in model.labels().values()] == ["2", 1, 1]


@pytest.mark.parametrize("patterns", [None, 6])
def test_both_ways_are_adjoint_and_agree(patterns):
    stored, solves = (filmed(patterns=patterns, products=way) for way in ("stored", "solves"))
    for model in (stored, solves):
        dot_test(model, dye, tolerance=1e-10)
    assert stored.predict(dye) == pytest.approx(solves.predict(dye), rel=1e-10)
    single = filmed(patterns=patterns, products="stored", precision="single")
    assert 1e50 * single.predict(lambda x: 1e-50 * dye(x)) == pytest.approx(solves.predict(dye), rel=1e-5)


def test_few_patterns_are_stored_and_many_pixels_are_not():
    fine = fi.Camera((1, 0, 0), pixel_size=0.2, shape=(45, 45))
    assert (filmed(detectors=fine).products, filmed(detectors=fine, patterns=20).products) == (
        "solves",
        "stored",
    )


def test_the_views_of_a_fixed_camera_share_their_fields_and_read_as_if_apart():
    """The views differ in their exposures and in the pixels that they lack, and the camera is panned."""
    pixels = Pixels.seen_by(VIEWS[0], cylinder().arrays, 3)
    mask = np.ones(pixels.shape, dtype=bool)
    mask[0, 3:5, 4:7] = mask[2, :2] = False
    pixels = replace(pixels, weights=np.array([1.0, 0.2, 7.0])[pixels.source]).only(mask)
    together = filmed(detectors=pixels, patterns="auto")
    apart = filmed(detectors=replace(together.instrument.pixels, viewpoints=np.arange(3)), products="solves")
    assert (
        together.excitation.readout.profiles.shape[1]
        < together.count / 2
        < apart.excitation.readout.profiles.shape[1]
    )
    assert together.excitation_readings == pytest.approx(apart.excitation_readings, rel=1e-10)
    assert together.predict(dye) == pytest.approx(apart.predict(dye), rel=1e-9)
    dot_test(together, dye, tolerance=1e-10)
    moved, exitance = (
        together.instrument.moved(np.zeros((3, 2)), np.full((3, 2), 0.3)),
        together.excitation.exitance,
    )
    by_pixel = (
        moved.pixels.weights
        * (moved.pixels.means[:, cylinder().file_index] @ exitance)[
            np.arange(len(pixels.source)), pixels.source
        ]
    )
    assert moved.readout.read(exitance) == pytest.approx(moved.sums(by_pixel), rel=1e-10)


@pytest.mark.parametrize("patterns", [None, 6])
def test_a_mask_drops_pixels_and_even_whole_images(patterns):
    every = filmed()
    images = every.to_images(every.predict(dye))
    mask = np.random.default_rng(0).random(images.shape) < 0.7
    mask[1] = False
    masked = filmed(pairs=mask, patterns=patterns)
    assert np.array_equal(np.isfinite(masked.to_images(np.ones(masked.count))), mask & np.isfinite(images))
    data, noise = masked.from_images(np.where(mask, images, np.nan))
    assert noise is None
    assert data == pytest.approx(masked.predict(dye), rel=1e-10)


def test_the_noise_of_tiles_is_that_of_their_pixels_carried_through():
    every, tiled = filmed(), filmed(patterns=6)
    clean, random = every.to_images(every.predict(dye)), np.random.default_rng(0)
    absolute = 0.02 * np.nanmean(clean) * random.random(clean.shape)
    data, noise = tiled.from_images(clean, noise=fi.Noise(relative=0.01, absolute=absolute, model_error=0))
    draws = clean + np.hypot(0.01 * clean, absolute) * random.standard_normal((3000, *clean.shape))
    whitened = (tiled.from_images(draws)[0] - data) / noise.absolute
    assert noise.relative == 0
    assert np.cov(whitened.T) == pytest.approx(np.eye(18), abs=0.1)


def test_averaging_does_not_make_a_tile_surer_than_a_mesh_can_be():
    every, tiled = filmed(), filmed(patterns=6)
    clean = every.to_images(every.predict(dye))
    for stated, expected in ((0.002, 0.002), (0.02, 0.01)):
        data, noise = tiled.from_images(clean, noise=stated)
        assert noise.absolute == pytest.approx(expected * data)
    _, exact = tiled.from_images(clean, noise=fi.Noise(relative=0.2, model_error=0))
    assert tiled.from_images(clean, noise=0.2)[1].absolute == pytest.approx(exact.absolute)


def test_on_another_mesh_the_readings_are_the_same_ones():
    fine = fi.Fluorescence(cylinder(1.0), sources=SOURCES, detectors=VIEWS, patterns=6, **OPTICS)
    assert fine.on(cylinder(1.3)).predict(dye) == pytest.approx(fine.predict(dye), rel=0.06)


def test_bad_input_is_refused():
    for options, message in [
        ({"patterns": 0}, "at least 1"),
        ({"patterns": 2.5}, "whole number"),
        ({"pairs": [[0, 1]]}, "mask of the pixels"),
        ({"pairs": np.zeros((10, 18), dtype=bool)}, "leaves no pixel"),
    ]:
        with pytest.raises(fi.InputError, match=message):
            filmed(**options)
    with pytest.raises(fi.InputError, match=r"shape \(3, 10, 18\)"):
        filmed().from_images(np.ones((3, 18, 10)))
    with pytest.raises(fi.InputError, match="no images"):
        filmed(detectors=SOURCES).to_images(np.ones(9))


_ON_RANKS = """
import os, sys
import numpy as np
sys.path.insert(0, {root!r})
from tests.light.test_cameras import every_kind_of_product, with_shared_pixels
factored = every_kind_of_product() + with_shared_pixels()
from fdotinv.fem import field_solver
field_solver.factor_fits = lambda *_: False
np.savez({output!r} + os.environ["OMPI_COMM_WORLD_RANK"], *factored, *every_kind_of_product()[:4])
"""


def every_kind_of_product():
    products = []
    for options in ({"detectors": SOURCES}, {"patterns": 4}, {"products": "solves"}):
        model = filmed(**options)
        readings = model.predict(dye)
        products += [readings, model.domain.gather(model.operator.rmatvec(readings))]
    return products


def with_shared_pixels():
    """With a leak, dead pixels, and an absorption of the emission that the model has to find."""
    sources = fi.Optodes(rings(RADIUS, 4), width=3.0)
    views = fi.Camera((1, 0), pixel_size=RADIUS / 25, shape=49).turned([0, 90, 180, 270])

    def model(circles, **optics):
        optics |= {"excitation": fi.Tissue(mua=0.01, musp=0.5), "precision": "double"}
        return fi.Fluorescence(disc(circles), sources=sources, detectors=views, products="solves", **optics)

    true, ours = model(16, emission=fi.Tissue(mua=0.006, musp=0.5)), model(10)
    ratios = true.to_images(true.predict(lambda points: 0.01 * near(points, (6, 9), 7)))
    excitation = true.to_images(true.excitation_readings)
    noise = 1 + 0.01 * np.random.default_rng(0).standard_normal(ratios.shape)
    data = {"excitation": excitation, "emission": excitation * (ratios * noise + 0.02)}
    data["emission"][0, :12] = np.nan

    shared, coarse = prepared(ours, data, None).model, Domain.from_arrays(disc(6))
    assert abs(shared.operator.shape[0] - ours.count / ours.domain.comm.size) < 1
    assert len(ours.operator.matvec(ours.domain.mass)) == ours.count
    shared, whole = shared.on(coarse), ours.on(coarse)
    assert shared.predict(0.01) == pytest.approx(whole.predict(0.01), rel=1e-9)
    assert _formed(shared.operator)(slice(3)) == pytest.approx(_formed(whole.operator)(slice(3)), rel=1e-9)

    result = fi.reconstruct(ours, data, noise=0.01, progress=False)
    found = result.inclusions[0].amount_interval, result.recovered["emission_mua_factor"]
    return [result.values["yield"] + 1e-3, result.readings["predicted"], *found]


def test_two_ranks_agree_with_one_by_factor_and_by_multigrid(mpirun, tmp_path, request):
    script = tmp_path / "ranks.py"
    script.write_text(_ON_RANKS.format(root=str(request.config.rootpath), output=str(tmp_path / "rank")))
    expected = every_kind_of_product() + with_shared_pixels()
    run = mpirun(script)
    assert run.returncode == 0, run.stderr
    for rank in "01":
        for found, wanted in zip(
            np.load(tmp_path / f"rank{rank}.npz").values(), expected + expected[:4], strict=True
        ):
            # An interval's Krylov space is not converged to rounding: it stops within 1% of a deviation.
            assert found == pytest.approx(wanted, rel=1e-3 if np.shape(wanted) == (2,) else 1e-5)
