import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize
from scipy.stats import multivariate_normal

from fdotinv.solvers.empirical_bayes import Group, likeliest_std, maximise_evidence


def drawn(seed, noise):
    rng = np.random.default_rng(seed)
    columns = {"weak": rng.normal(size=(80, 10)), "strong": rng.normal(size=(80, 12))}
    signal = columns["weak"] @ rng.normal(0, 1, 10) + columns["strong"] @ rng.normal(0, 8, 12)
    return columns, signal + noise * rng.normal(size=80)


@settings(max_examples=8)
@given(st.integers(0, 1000), st.sampled_from([None, 0.3]))
def test_the_fixed_point_maximises_the_marginal_likelihood(seed, unknown_noise):
    columns, data = drawn(seed, unknown_noise or 1.0)

    def cost(logs):
        noise = np.exp(2 * logs[2]) if unknown_noise else 1.0
        covariance = sum(np.exp(2 * s) * u @ u.T for s, u in zip(logs, columns.values(), strict=False))
        return -multivariate_normal.logpdf(data, cov=covariance + noise * np.eye(80))

    groups = {name: Group(part) for name, part in columns.items()}
    fit = maximise_evidence(data, groups, count=80 if unknown_noise else None)
    ours = np.log([fit.prior_std["weak"][0], fit.prior_std["strong"][0], fit.noise_std])
    assert np.exp(ours) == pytest.approx(np.exp(minimize(cost, ours).x), rel=0.03)


def test_a_fixed_prior_stays_and_gives_the_ridge_estimate():
    columns, data = drawn(0, 1.0)
    groups = {"weak": Group(columns["weak"], 0.5, False), "strong": Group(columns["strong"], np.inf, False)}
    fit, whole = maximise_evidence(data, groups), np.hstack(list(columns.values()))
    ridge = np.linalg.solve(whole.T @ whole + np.diag(np.repeat([4.0, 0.0], [10, 12])), whole.T @ data)
    np.testing.assert_allclose(np.concatenate(list(fit.coefficients.values())), ridge, rtol=1e-7)
    assert fit.prior_std["weak"] == pytest.approx(0.5)
    assert fit.effective_parameters["strong"] == pytest.approx(12)


def test_heavy_tails_let_one_coefficient_stand_out():
    rng = np.random.default_rng(0)
    columns = rng.normal(size=(200, 16))
    data = columns @ np.append(30, rng.normal(0, 0.1, 15)) + rng.normal(size=200)
    std = maximise_evidence(data, {"gains": Group(columns, heavy_tailed=True)}).prior_std["gains"]
    assert std[0] > 2 * std[1:].max()


@given(st.integers(0, 1000), st.sampled_from([0.0, 0.03, 0.3]))
def test_the_likeliest_std_maximises_the_dense_marginal_likelihood(seed, true_std):
    random = np.random.default_rng(seed)
    columns = random.normal(size=(30, 12)) * np.geomspace(0.1, 100, 12)
    data = columns @ random.normal(0, true_std, 12) + random.normal(size=30)

    def evidence(std):
        return multivariate_normal(cov=np.eye(30) + std**2 * columns @ columns.T).logpdf(data)

    best = max(map(evidence, np.geomspace(0.01, 1, 15)))
    assert evidence(likeliest_std(columns.T @ columns, data @ columns, 0.01, 1)) > best - 0.01
