import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from fdotinv.solvers.linear_gaussian import LinearGaussian
from fdotinv.solvers.operators import WHOLE


@given(st.integers(0, 1000), st.integers(0, 3))
def test_whitening_is_the_root_of_the_inverse_covariance(seed, free):
    rng = np.random.default_rng(seed)
    matrix, prior_std = (
        rng.normal(size=(12, 3)) * 10.0 ** rng.uniform(-2, 2, 3),
        10.0 ** rng.uniform(-2, 1, 3),
    )
    prior_std[:free] = np.inf
    columns = LinearGaussian(matrix, WHOLE, 1.0).with_prior(prior_std)
    root = np.column_stack([columns.whiten(row) for row in np.eye(12)])
    precision = np.linalg.inv(np.eye(12) + (matrix * prior_std**2)[:, free:] @ matrix[:, free:].T)
    pulled = precision @ matrix[:, :free]
    precision -= pulled @ np.linalg.solve(matrix[:, :free].T @ pulled, pulled.T)
    np.testing.assert_allclose(root, root.T, atol=1e-9)
    np.testing.assert_allclose(root @ root, precision, atol=1e-7)
    np.testing.assert_allclose(
        columns.covariance, np.linalg.inv(matrix.T @ matrix + np.diag(prior_std**-2)), rtol=1e-6
    )


def test_what_the_readings_do_not_determine_stays_at_zero():
    columns = LinearGaussian(np.array([[1.0, 1, 0], [1, 1, 0]]), WHOLE)
    np.testing.assert_allclose(columns.fit(np.array([1.0, 3.0])), [1, 1, 0])
