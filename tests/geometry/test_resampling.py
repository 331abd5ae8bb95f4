import numpy as np
import pytest

from fdotinv import InputError
from fdotinv.geometry.resampling import resampled
from fdotinv.geometry.shapes import layered_cylinder

MESH, FINER = layered_cylinder(8, 8, 1.5), layered_cylinder(8, 8, 0.9).points
SLOPES = np.array([[0.3, 0.1, 0], [-0.2, 0, 0.2]])


def test_a_shared_jump_leaves_the_ratios_right():
    values = np.where(FINER[:, 0] > 1, 10, 1) * np.exp(SLOPES @ FINER.T)
    first, second = resampled(MESH, FINER, values).values
    np.testing.assert_allclose(first / second, np.exp(MESH.points @ (SLOPES[0] - SLOPES[1])), rtol=0.01)


def test_values_of_either_sign_are_fitted_as_they_are():
    values = resampled(MESH, FINER, SLOPES @ FINER.T - 10).values
    np.testing.assert_allclose(values, SLOPES @ MESH.points.T - 10, atol=0.01)


def test_the_noise_factor_is_what_noise_keeps():
    result = resampled(MESH, FINER, 1 + 0.01 * np.random.default_rng(0).standard_normal((4, len(FINER))))
    assert result.noise_factor < 0.7
    assert 1.4826 * np.median(abs(result.values - 1)) == pytest.approx(0.01 * result.noise_factor, rel=0.15)


def test_vertices_far_from_any_value_are_missing():
    values = np.ones((2, len(FINER)))
    values[:, FINER[:, 0] > 2] = 0
    values[1, FINER[:, 0] < -2] = np.nan
    first, second = resampled(MESH, FINER, values).values
    x = MESH.points[:, 0]
    assert np.isnan(first[x > 5]).all() and np.isnan(second[abs(x) > 5]).all()
    np.testing.assert_allclose(first[x < 2], 1)


@pytest.mark.parametrize("points", [FINER / 10, FINER * 10, FINER + 50])
def test_other_units_or_another_origin_are_refused(points):
    with pytest.raises(InputError, match="units and origin"):
        resampled(MESH, points, np.ones((1, len(points))))
