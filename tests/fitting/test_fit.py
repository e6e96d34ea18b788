"""The best fit and its uncertainty, against SciPy and closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import stagestruct as ss
from tests.fitting.examples import (
    RANGES,
    TRUTH,
    growth,
    harvested,
    log_likelihood,
    logistic,
    lotka_volterra,
    series,
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
GROWTH = {"r": (0.01, 10), "K": (1, 1e4)}


@pytest.fixture(scope="module")
def fit():
    return ss.fit(lotka_volterra(), series(), RANGES)


@pytest.fixture(scope="module")
def grown():
    return ss.fit(harvested(), growth(), GROWTH)


def cost_of_growth(r, K, start):
    """With sigma at its best."""
    table = growth()
    median = logistic(table.day, r, K, start)
    sigma = np.sqrt(np.mean(np.log(table.N / median) ** 2))
    return -stats.lognorm.logpdf(table.N, sigma, scale=median).sum()


def least(cost, guess):
    options = {"xatol": 1e-8, "fatol": 1e-10}
    found = optimize.minimize(
        lambda z: cost(*np.exp(z)), np.log(guess), method="Nelder-Mead", options=options
    )
    return found.fun


def rise_at_an_end(count, unknowns):
    return count / 2 * np.log1p(stats.f.ppf(0.95, 1, count - unknowns) / (count - unknowns))


def test_the_fit_is_a_maximum_with_the_errors_of_the_observed_information(fit):
    table, x = series(), fit.to_frame().estimate.to_numpy()
    assert fit.log_likelihood == pytest.approx(log_likelihood(table, *x), abs=1e-5)
    assert fit.log_likelihood > log_likelihood(table, 1, 0.1, 0.6, 0.15, 0.15, 30, 4)
    assert fit.aic == pytest.approx(14 - 2 * fit.log_likelihood)
    steps = np.diag(2e-4 * x)
    hessian = [
        [
            sum(
                i * j * log_likelihood(table, *(x + i * a + j * b))
                for i in (1, -1)
                for j in (1, -1)
            )
            / (4 * a.sum() * b.sum())
            for a in steps
        ]
        for b in steps
    ]
    errors = np.sqrt(np.diag(np.linalg.inv(-np.array(hessian))))
    np.testing.assert_allclose(fit.to_frame().error, errors, rtol=2e-3)
    slopes = [(log_likelihood(table, *(x + a)) - log_likelihood(table, *(x - a))) for a in steps]
    assert np.abs(np.array(slopes) / (2 * steps.sum(0)) * errors).max() < 1e-2


def test_its_model_and_start_give_its_fitted_values(fit):
    run, table = ss.simulate(fit.model, fit.start, series().time), fit.residuals
    np.testing.assert_allclose(table.fitted[table.column == "P"], run["P"], rtol=1e-6)
    assert list(fit.estimates) == ["estimate", "error", "low", "high", "note"]
    assert list(fit.estimates.index) == list(RANGES)
    assert (table.residual**2).mean() == pytest.approx(1)
    assert "log-likelihood" in repr(fit)


def test_the_same_data_in_any_order_give_the_same_fit(fit):
    again = ss.fit(lotka_volterra(), series().sample(frac=1, random_state=1), RANGES)
    pd.testing.assert_frame_equal(again.to_frame(), fit.to_frame(), check_exact=True)


@pytest.mark.parametrize("seed", range(3))
def test_twenty_cycles_are_fitted_from_ranges_alone(seed):
    table = series(seed, np.arange(0, 170.0, 1.3), 0.25)
    found = ss.fit(lotka_volterra(), table, RANGES, seed=seed)
    assert found.log_likelihood > log_likelihood(table, 1, 0.1, 0.6, 0.25, 0.25, 30, 4)


def test_misleading_first_observations_do_not_trap_the_search():
    table = series(4, np.arange(0, 70.0), 0.2)
    table.loc[:3, ["N", "P"]] *= np.array([[0.05], [0.1], [0.3], [0.6]])
    with pytest.warns(UserWarning, match="autocorrelated"):
        found = ss.fit(lotka_volterra(), table, RANGES)
    assert found.log_likelihood > log_likelihood(table, 1, 0.1, 0.6, 0.5, 0.5, 30, 4)


def test_an_interval_ends_where_the_profile_has_fallen_enough(grown):
    for K in grown.estimates.loc["K", ["low", "high"]]:
        cost = least(lambda r, start, K=K: cost_of_growth(r, K, start), [0.5, 3])
        assert cost + grown.log_likelihood == pytest.approx(rise_at_an_end(20, 3), abs=0.01)
        profile = grown.profile("K", [K])
        assert profile.log_likelihood[0] == pytest.approx(-cost, abs=1e-3)
    whole = grown.profile("r")
    assert list(whole) == ["r", "log_likelihood", "K"]
    assert whole.log_likelihood.max() == pytest.approx(grown.log_likelihood, abs=1e-3)
    assert (whole.log_likelihood.iloc[[0, -1]] < grown.log_likelihood - 3).all()


def test_the_interval_of_a_fold_is_that_of_its_own_profile(grown):
    (fold,) = (t for t in ss.thresholds(grown.model, "H", (1, 40)) if t.kind == "fold")
    table = grown.interval(fold)
    assert list(table.index) == list(ss.sensitivity(fold).index)
    assert table.estimate["H"] == pytest.approx(grown.estimates.estimate.prod() / 4)
    for H in table.loc["H", ["low", "high"]]:
        cost = least(lambda K, start, H=H: cost_of_growth(4 * H / K, K, start), [100, 3])
        assert cost + grown.log_likelihood == pytest.approx(rise_at_an_end(20, 3), abs=0.03)
    ends = grown.estimates.loc["K", ["low", "high"]].astype(float)
    np.testing.assert_allclose(table.loc["N", ["low", "high"]], ends / 2, rtol=1e-3)


def test_a_state_that_may_not_exist_gets_no_false_interval(grown):
    model = grown.model.replace(H=0.99 * grown.estimates.estimate.prod() / 4)
    state = ss.equilibrium(model, {"N": 70})
    with pytest.warns(ss.UnresolvedWarning, match="may not exist"):
        ends = grown.interval(state).loc["N"]
    assert np.isnan(ends.low)
    assert ends.high > ends.estimate


def test_interval_refuses_results_of_other_parameters(grown):
    with pytest.raises(ValueError, match=r"Compute it from fit\.model"):
        grown.interval(ss.equilibrium(harvested(), {"N": 1}))
    with pytest.raises(TypeError, match="got a list"):
        grown.interval([])


def test_draws_span_the_intervals(fit):
    draws = fit.draws(600)
    pd.testing.assert_frame_equal(draws, fit.draws(600))
    ends, own = draws.quantile([0.025, 0.975]).T.to_numpy(), fit.estimates
    assert (np.abs(ends - own[["low", "high"]]).max(axis=1) < 0.5 * own.error).all()


def test_draws_feed_a_scan(grown):
    draws = grown.draws(20)
    harvest = (draws.r * draws.K / 4).median()
    found = ss.scan(grown.model.replace(H=harvest), draws)
    persists = found.stable.sel(community="N").values.reshape(20, -1).any(1)
    np.testing.assert_array_equal(persists, draws.r * draws.K / 4 > harvest)


def test_a_parameter_on_its_bound_is_flagged_and_has_no_interval():
    row = ss.fit(harvested(), growth(), GROWTH | {"K": (1, 92)}).estimates.loc["K"]
    assert (row.estimate, row.note[:18]) == (92, "on the upper bound")
    assert row[["error", "low", "high"]].isna().all()


def test_parameters_that_cannot_be_told_apart_are_flagged_and_the_others_are_not():
    table, free = series().drop(columns="P"), RANGES | {"e": (0.01, 1)}
    found = ss.fit(lotka_volterra(), table, free)
    notes = found.estimates.note
    assert "cannot tell it from" in notes["a"]
    assert "start of P" in notes["e"]
    assert found.estimates.loc[["a", "e"], ["error", "low", "high"]].isna().all(axis=None)
    for name in "rm":
        assert not notes[name]
        assert found.estimates.low[name] < TRUTH[name] < found.estimates.high[name]
    state = ss.equilibrium(found.model, {"N": 20, "P": found.start["P"]})
    with pytest.warns(ss.UnresolvedWarning, match="P can change with no change in the fit"):
        ends = found.interval(state)
    assert ends.low["N"] < 20 < ends.high["N"]
    assert ends.loc["P", ["low", "high"]].isna().all()
    with pytest.warns(UserWarning, match="do not determine a, e"):
        draws = np.log(found.draws(100))
    alone = np.log(ss.fit(lotka_volterra(), table, RANGES).draws(100).a).std()
    assert (draws.a + draws.e).std() == pytest.approx(alone, rel=0.3)
    assert draws.a.std() > 1.5 * alone


def test_a_parameter_that_the_data_limit_on_one_side_has_one_end():
    row = ss.fit(harvested(), growth(3)[:7], GROWTH).estimates.loc["K"]
    assert "upper" in row.note
    assert np.isnan(row.high)


def test_distinct_optima_are_reported():
    model = ss.ode(lambda y, p: {"N": p.u**2 * y.N * (1 - y.N / p.K)}, ["N"], {"u": 1, "K": 1})
    with pytest.warns(UserWarning, match="a distinct optimum"):
        found = ss.fit(model, growth(), {"u": (-2, 2), "K": (1, 1e4)})
    assert sorted(found.optima.u) == pytest.approx([-(0.5**0.5), 0.5**0.5], abs=0.03)
    assert "distinct optimum" in repr(found)


def test_a_wrong_model_is_told_by_its_residuals():
    times = np.arange(60.0)
    table = pd.DataFrame({"t": times, "N": logistic(times) * np.exp(0.3 * np.sin(times / 3))})
    with pytest.warns(UserWarning, match="autocorrelated.*too narrow"):
        ss.fit(harvested(), table, GROWTH)


def test_replicates_at_one_time_are_not_taken_for_autocorrelation():
    assert not ss.fit(harvested(), pd.concat(map(growth, range(8))), GROWTH).notes


@pytest.mark.parametrize("errors", ["normal", "poisson", "negative_binomial"])
def test_each_kind_of_error_has_scipys_likelihood(errors):
    times = np.arange(40.0) / 2

    def law(mean, scatter=None):
        if errors == "negative_binomial":
            return stats.nbinom(scatter, scatter / (scatter + mean))
        return stats.norm(mean, scatter) if errors == "normal" else stats.poisson(mean)

    y = law(logistic(times, start=0.5), 8.0).rvs(random_state=2)

    def cost(r, K, start, *scatter):
        own = law(logistic(times, r, K, start), *scatter)
        return -(own.logpdf if errors == "normal" else own.logpmf)(y).sum()

    found = ss.fit(harvested(), {"t": times, "N": y}, GROWTH, errors=errors)
    guess = [0.5, 100, 0.5, 8.0][: 3 + (errors != "poisson")]
    assert -found.log_likelihood == pytest.approx(least(cost, guess), abs=1e-5)


def test_counts_that_vary_more_than_poissons_are_told():
    table = growth(sigma=0.4, K=1000.0, start=30.0).round()
    with pytest.warns(UserWarning, match="negative_binomial"):
        ss.fit(harvested(), table, GROWTH, errors="poisson")


def test_trials_that_blow_up_are_poor_fits_and_all_failing_is_an_error():
    model = ss.ode(lambda y, p: {"N": p.b * y.N**2}, ["N"], {"b": 1.0})
    times = np.arange(12.0)
    noise = np.random.default_rng(0).lognormal(0, 0.01, 12)
    table = {"t": times, "N": noise / (1 - 0.08 * times)}
    assert ss.fit(model, table, {"b": (1e-3, 100)}).model.params["b"] == pytest.approx(0.08, 0.02)
    with pytest.raises(ss.SolveError, match="each run failed, blew up"):
        ss.fit(model, table, {"b": (10, 100)}, start={"N": 1})


def test_an_end_that_only_a_range_sets_is_no_finding():
    table = growth(0, K=150.0)[:8]
    found = ss.fit(harvested(), table, GROWTH | {"K": (1, 1e5)})
    assert "upper" in found.estimates.note["K"]
    state = ss.equilibrium(found.model, {"N": found.model.params["K"]})
    with pytest.warns(ss.UnresolvedWarning, match="where the range of K ends"):
        ends = found.interval(state).loc["N"]
    assert np.isnan(ends.high)
    fall = found.log_likelihood - found.profile("K", [ends.low]).log_likelihood[0]
    assert fall == pytest.approx(rise_at_an_end(8, 3), abs=0.02)


def test_the_interval_of_sigma_allows_for_what_was_fitted(grown):
    sigma = grown.to_frame().loc["sigma"]
    ends = sigma.estimate * np.sqrt(20 / stats.chi2.ppf([0.975, 0.025], 17))
    np.testing.assert_allclose([sigma.low, sigma.high], ends)


def test_an_extreme_that_was_not_reached_is_no_end(grown, monkeypatch):
    monkeypatch.setattr("stagestruct.fitting.profiles._STRIDE", 1e-6)
    with pytest.warns(ss.UnresolvedWarning, match="border was not found"):
        ends = grown.interval(ss.equilibrium(grown.model, {"N": 100}))
    assert ends[["low", "high"]].isna().all(axis=None)


def test_a_fit_that_its_own_profiles_beat_says_so(monkeypatch):
    def beside_the_best(likelihood, z):
        return likelihood(z[None] + 0.02, 1e-9)

    monkeypatch.setattr("stagestruct.fitting.estimates.polish", beside_the_best)
    with pytest.warns(UserWarning) as caught:
        ss.fit(harvested(), growth(), GROWTH)
    assert any("has not converged" in str(warning.message) for warning in caught)


def test_an_interval_says_when_a_profile_was_unresolved(monkeypatch):
    with monkeypatch.context() as patched:
        patched.setattr("stagestruct.fitting.profiles._MOST_VALUES", 1)
        found = ss.fit(harvested(), growth(), GROWTH)
    assert found.estimates.note.str.startswith("unresolved").any()
    with pytest.warns(ss.UnresolvedWarning, match="may be too narrow"):
        found.interval(ss.equilibrium(found.model, {"N": 100}))
