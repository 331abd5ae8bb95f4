from itertools import combinations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage
from scipy.spatial.transform import Rotation

from fdotinv import InputError
from fdotinv.geometry.arrays import facet_areas
from fdotinv.geometry.images import segmentation
from fdotinv.geometry.images.mesher import mesh_labels
from fdotinv.geometry.images.volume import Volume

TURN = Rotation.from_rotvec([0.3, -0.5, 0.4]).as_matrix()
SHEAR = np.array([[1, 0, 0], [0, 1, 0.3], [0, 0, 1]])


def image_of(label_at, steps, reach, centre=0.0):
    """``label_at`` takes the offsets from the centre."""
    shape = np.ceil(2.2 * reach / np.linalg.norm(steps, axis=0)).astype(int)
    offsets = (np.moveaxis(np.indices(shape), 0, -1) - shape / 2 + 0.37) @ steps.T
    return Volume(label_at(offsets).astype(np.uint8), steps, centre + offsets[(0,) * len(shape)])


def within(offsets, radius, centre=0.0):
    return 1 * (np.linalg.norm(offsets - centre, axis=-1) < radius)


def dihedral_angles(mesh):
    """From the two other corners, as seen along each edge."""
    for edge in combinations(range(4), 2):
        a, b, c, d = mesh.points[mesh.cells[:, [*edge, *({0, 1, 2, 3} - {*edge})]].T]
        u, v = np.cross(b - a, c - a), np.cross(b - a, d - a)
        yield np.degrees(np.arctan2(np.linalg.norm(np.cross(u, v), axis=1), (u * v).sum(axis=1)))


def assert_sound(mesh):
    corners = mesh.points[mesh.cells]
    assert np.linalg.det(corners[:, 1:] - corners[:, :1]).min() > 0
    assert mesh.used.all()
    assert mesh.dimension == 2 or np.min(list(dihedral_angles(mesh))) > 8


@pytest.mark.parametrize(
    "steps",
    [np.eye(3) * 0.5, np.diag([-0.5, 0.5, 0.5]), TURN @ np.diag([0.3, -0.4, 1.0]), 0.5 * SHEAR],
    ids=["plain", "mirrored", "turned and unequal", "tilted gantry"],
)
def test_a_ball_with_an_organ_is_where_the_image_says(steps):
    centre, organ = np.array([100.0, -40, 7]), np.array([2.5, -1, 1.5])
    mesh, _ = mesh_labels(image_of(lambda x: within(x, 8) + 6 * within(x, 3.5, organ), steps, 9, centre), 1.5)
    assert_sound(mesh)
    assert mesh.region_labels == [1, 7] and mesh.spacing == pytest.approx(1.5, rel=0.1)
    skin, volumes = mesh.points[mesh.boundary_facets], mesh.cell_volumes * (mesh.cell_regions == 7)
    np.testing.assert_allclose(np.linalg.norm(skin - centre, axis=2), 8, atol=0.4)
    assert facet_areas(skin).sum() == pytest.approx(4 * np.pi * 8**2, rel=0.015)  # a staircase has 50% more
    assert mesh.cell_volumes.sum() == pytest.approx(4 / 3 * np.pi * 8**3, rel=0.01)
    assert volumes.sum() == pytest.approx(4 / 3 * np.pi * 3.5**3, rel=0.03)
    middle = np.average(mesh.points[mesh.cells].mean(axis=1), axis=0, weights=volumes)
    np.testing.assert_allclose(middle, centre + organ, atol=0.15)


@pytest.mark.parametrize(("dimension", "size"), [(2, 3), (3, 5)])
def test_layers_thinner_than_a_cell_keep_their_volumes_and_depths(dimension, size):
    radii = np.array([30, 27, 24, 22.5])
    mesh, _ = mesh_labels(image_of(lambda x: sum(within(x, r) for r in radii), np.eye(dimension), 32), size)
    assert_sound(mesh)
    balls = np.append(radii, 0) ** dimension * np.pi * (dimension + 1) / 3
    np.testing.assert_allclose(
        np.bincount(mesh.cell_regions, mesh.cell_volumes)[1:], -np.diff(balls), rtol=0.04
    )
    away = np.linalg.norm(mesh.points[mesh.cells].mean(axis=1), axis=1)
    thin = mesh.cell_regions == 3
    assert np.average(np.abs(away[thin] - 23.25), weights=mesh.cell_volumes[thin]) < 0.6


@settings(max_examples=12)
@given(st.integers(0, 2**16), st.sampled_from([2, 3]), st.floats(1.5, 3))
def test_any_ragged_body_gets_good_cells_and_its_volume(seed, dimension, size):
    shape, random = (50,) * 2 if dimension == 2 else (20,) * 3, np.random.default_rng(seed)
    body, organs = (ndimage.gaussian_filter(random.standard_normal(shape), blur) for blur in (3, 1))
    values = (body > np.quantile(body, 0.3)) * (1 + (organs > 0) + (organs > organs.std()))
    labels = segmentation.largest_part(Volume(values, np.eye(dimension), np.zeros(dimension)))[0]
    mesh, lost = mesh_labels(labels, size)
    assert_sound(mesh)
    assert mesh.cell_volumes.sum() == pytest.approx(np.count_nonzero(labels.values), rel=0.03)
    assert lost.share < 0.03


def test_a_cut_is_flat_whichever_way_the_image_is_turned():
    for steps, flatness in ((np.diag([0.5, -0.5, 0.5]), 0.1), (0.5 * TURN, 0.3)):
        half = segmentation.cropped(image_of(lambda x: within(x, 8), steps, 9), 1, 0, np.inf)
        mesh, _ = mesh_labels(half, 1.5)
        face = mesh.points[(np.hypot(*mesh.points[:, ::2].T) < 5.5) & (mesh.points[:, 1] < 0.5)]
        assert len(face) > 30 and face[:, 1].std() < flatness / 3 and np.abs(face[:, 1]).max() < 0.3
        assert mesh.cell_volumes.sum() == pytest.approx(2 / 3 * np.pi * 8**3, rel=0.05)


@pytest.mark.parametrize("steps", [np.diag([0.2, -0.3, 0.25]), 0.25 * TURN])
def test_a_slice_keeps_the_other_two_coordinates(steps):
    ball = image_of(lambda x: within(x, 5), steps, 6, np.array([10.0, 20, 30]))
    mesh, _ = mesh_labels(segmentation.cropped(ball, 1, 23, 23).flattened(), 0.7)
    np.testing.assert_allclose(
        np.linalg.norm(mesh.points[mesh.boundary_facets] - [10, 30], axis=2), 4, atol=0.2
    )


def test_a_tilted_slice_keeps_its_lengths():
    flat = Volume(np.ones((4, 1, 5)), TURN * [1, 2, 3], np.zeros(3)).flattened()
    np.testing.assert_allclose(flat.steps.T @ flat.steps, np.diag([1, 9]), atol=1e-12)


def test_holes_and_islands_take_the_label_around_them():
    values = np.zeros((12, 12), np.uint8)
    values[1:11, 1:6], values[1:11, 6:10], values[11, 11] = 4, 9, 4
    clean = values.copy()
    values[3, 7:9], values[8, 3] = 0, 9
    filled, holes = segmentation.without_holes(Volume(values, 2 * np.eye(2), np.zeros(2)))
    assert segmentation.without_islands(filled, 4)[1] == 0
    tidy, islands = segmentation.without_islands(filled, 4.1)
    np.testing.assert_array_equal(tidy.values, clean)
    body, parts = segmentation.largest_part(tidy)
    assert (holes, islands, parts, body.values[11, 11]) == (1, 1, 1, 0)


def test_a_body_too_thin_for_its_cells_is_refused():
    values = np.zeros((40, 40, 9), np.uint8)
    values[2:-2, 2:-2, 4] = 1
    with pytest.raises(InputError, match="too large for this body"):
        mesh_labels(Volume(values, np.eye(3), np.zeros(3)), 5)


@pytest.mark.parametrize(("dimension", "size"), [(2, 0.7), (2, 3), (3, 3)])
def test_a_part_on_a_thread_is_reported_and_the_rest_does_not_swell(dimension, size):
    along = np.eye(dimension)[0]

    def dumbbell(x):
        thread = (np.abs(x[..., 1:]).max(axis=-1) < 0.25) & (np.abs(x[..., 0]) < 8)
        return within(x, 8, -6 * along) | within(x, 5, 11 * along) | thread

    mesh, lost = mesh_labels(image_of(dumbbell, 0.5 * np.eye(dimension), 17), size)
    assert lost.share == pytest.approx(5**dimension / (5**dimension + 8**dimension), abs=0.015)
    assert float(lost.place[1:].split(",")[0]) > 15
    assert mesh.cell_volumes.sum() == pytest.approx(8**dimension * np.pi * (dimension + 1) / 3, rel=0.02)
