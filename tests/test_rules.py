"""One coefficient at a time: risk, posterior, and the paper's theorem and table."""

import numpy as np
import pytest
from scipy import integrate, stats

from benchmarks.paper import one_coefficient
from skellamctl import theory
from skellamctl.core import fused
from skellamctl.core.prior import Prior, match_variance
from skellamctl.methods.paper import rules, skellam_shrink

SKELLAM_METHODS = ["ss", "sh", "hf", "sb", "sbg", "sbl", "sbt"]


def band(rng, s, size=200_000):
    x = np.clip(rng.laplace(0, s**0.5 / 2, size), -s, s)
    return x, *theory.sample(x, s, seed=rng)


@pytest.mark.parametrize("s", [0.7, 6, 100])
@pytest.mark.parametrize("method", SKELLAM_METHODS)
def test_risk_estimate_matches_monte_carlo(method, s, rng):
    rule = theory.fit_rule(method, *band(rng, s, 5000)[1:])
    x, y, t = band(rng, s)
    gap = theory.unbiased_risk(rule, y, t) - (rule(y, t) - x) ** 2
    assert abs(gap.mean()) < 4 * stats.sem(gap) < 0.03 * s


@pytest.mark.parametrize("s", [2, 30, 5000])
@pytest.mark.parametrize("method", ["ss", "sh", "hf"])
def test_fitted_threshold_is_the_least_risk_of_a_fine_grid(method, s, rng):
    _, y, t = band(rng, s, 20_000)
    best = theory.fit_rule(method, y, t)
    grid = [rules.SoftThreshold(best.factor * k, best.power) for k in np.geomspace(0.05, 20, 150)]
    least = min(theory.unbiased_risk(rule, y, t).mean() for rule in grid)
    assert theory.unbiased_risk(best, y, t).mean() < 1.02 * least


@pytest.mark.parametrize(("s", "variance"), [(0.5, 10), (0.2, 0.5), (20, 100)])
@pytest.mark.parametrize("method", ["ss", "sh", "hf"])
def test_threshold_is_near_the_oracle_with_read_noise(method, s, variance, rng):
    sums = np.where(rng.random(200_000) < 0.03, 20 * s, s)
    x = sums * np.clip(rng.laplace(0, 0.3, sums.size), -1, 1)
    plus, minus = (
        rng.normal(rng.poisson((sums + sign * x) / 2) + variance / 2, (variance / 2) ** 0.5)
        for sign in (1, -1)
    )
    y, t = plus - minus, plus + minus
    fitted = skellam_shrink.fit_rule(method, y, t, np.ones_like(y), variance)
    grid = [rules.SoftThreshold(factor, fitted.power) for factor in np.geomspace(0.01, 300, 60)]
    own, *others = (np.mean((rule(y, t) - x) ** 2) for rule in (fitted, *grid))
    assert own < 1.03 * min(others)


@pytest.mark.parametrize("exponent", [0.5, 1, 1.5, 2, 4])
@pytest.mark.parametrize(
    ("y", "s", "sigma"),
    [(1, 1, 0.4), (2, 6, 3), (-9, 9, 1), (35, 100, 8), (4, 100, 0.5), (700, 9000, 150)],
)
def test_posterior_mean_matches_quadrature(exponent, y, s, sigma):
    prior = stats.gennorm(exponent, scale=sigma / stats.gennorm(exponent).std())
    x = np.linspace(-s, s, 40_001)[1:-1]
    density = prior.pdf(x) * stats.skellam.pmf(y, (s + x) / 2, (s - x) / 2)
    expected = integrate.trapezoid(x * density) / integrate.trapezoid(density)
    assert theory.bayes_rule("sb", sigma, prior=exponent)(y, s) == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("t", [3, 700, 1e5, 1e9])
def test_tabulated_posterior_holds_at_every_count_level(t, rng):
    rule = rules.PosteriorMean(Prior(1, t**0.5))
    sums = np.rint(t * rng.uniform(0.5, 1, 300)).astype(np.float32)
    y = np.clip(np.rint(rng.laplace(0, 2 * t**0.5, 300)), -sums, sums).astype(np.float32)
    exact, (kind, parameters, table) = rule(y, sums), rule.compiled(sums)
    fused.apply_rule(kind, np.float32(parameters), table, y, sums)
    np.testing.assert_allclose(y, exact, atol=0.01 * t**0.5)


def test_gaussian_posterior_is_linear_at_high_counts():
    assert theory.bayes_rule("sb", 2e4, prior="gaussian")(5e4, 1e9) == pytest.approx(
        5e4 * 4 / 14, rel=1e-3
    )


def test_truncated_variance_is_the_papers_and_can_be_solved():
    s, sigma = 5.0, 4.0
    gaussian = stats.truncnorm(-s / sigma, s / sigma, scale=sigma).var()
    decay = np.exp(-(2**0.5) * s / sigma)
    laplace = sigma**2 - s * (s + 2**0.5 * sigma) * decay / (1 - decay)
    for exponent, variance in ((2, gaussian), (1, laplace)):
        assert Prior(exponent, sigma).variance(s) == pytest.approx(variance)
        assert match_variance(exponent, variance, np.array([s])).sigma == pytest.approx(
            sigma, rel=1e-4
        )


@pytest.mark.parametrize("method", ["sb", "sbg", "sbl", "sbt"])
def test_a_band_with_no_excess_variance_is_zeroed(method):
    y, t = np.array([1.0, -1, 0, 2]), np.array([9.0, 9, 8, 10])
    assert not theory.fit_rule(method, y, t)(y, t).any()


@pytest.mark.parametrize("prior", ["laplace", "gaussian", 1.5])
@pytest.mark.parametrize(("s", "sigma"), [(3, 1), (20, 4), (100, 8), (100, 30)])
def test_the_shrinkage_theorems_bound_holds(prior, s, sigma):
    y = np.arange(-min(s, 40), min(s, 40) + 1)
    gap = theory.score_shrinkage(y, s, sigma, prior=prior) - theory.bayes_rule(
        "sb", sigma, prior=prior
    )(y, s)
    assert gap.any()
    assert (gap**2 <= theory.shrinkage_bound(y, s, sigma, prior=prior)).all()


def test_implicit_laplace_rule_is_the_score_estimator_and_tends_to_a_soft_threshold():
    y = np.arange(-60, 61)
    implicit = theory.score_shrinkage(y, 100, 8, implicit=True)
    np.testing.assert_allclose(implicit, theory.score_shrinkage(y, 100, 8), atol=0.01)
    assert implicit[-1] == pytest.approx(theory.bayes_rule("sbt", 8)(60, 100), abs=0.01)


@pytest.mark.parametrize("prior", one_coefficient.PUBLISHED)
def test_the_one_coefficient_table(prior):
    for column, variance in enumerate(one_coefficient.VARIANCES):
        for method, errors in one_coefficient.squared_errors(prior, variance).items():
            published = one_coefficient.PUBLISHED[prior][method][column]
            assert errors.mean() == pytest.approx(published, rel=0.05), (method, variance)
