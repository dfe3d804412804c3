"""The kernels of the source model, each against a slow and obvious calculation."""

import itertools

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import fastbilevel as fb
from fastbilevel.dispersion.terrain.open_terrain import model_of
from fastbilevel.sources.arguments import SearchInput
from fastbilevel.sources.candidates.boxes import Boxes
from fastbilevel.sources.candidates.sites import spread_points
from fastbilevel.sources.model.refit import refitted
from fastbilevel.sources.search.follower import Follower
from fastbilevel_kernels.runtime.lanes import WIDTH
from fastbilevel_kernels.sources.chain import Chain, draw_rates, fill_means, filter_states
from fastbilevel_kernels.sources.kalman import Filter, fill_gains, innovate, smooth
from fastbilevel_kernels.sources.schedule import ScaledReadings, period_costs
from tests.support.surveys import SOURCE, simulate


def walk_covariances(growth):
    """Of shape (time, time, state)."""
    times = np.arange(len(growth))
    return np.cumsum(growth, axis=0)[np.minimum.outer(times, times)]


@pytest.mark.parametrize("seed", range(3))
def test_the_filter_and_the_smoother_are_dense_least_squares(seed):
    rng = np.random.default_rng(seed)
    times = np.sort(rng.choice([1, 2, 3, 5, 6], 25))  # some times have no reading
    design = rng.normal(size=(25, 4)) * (rng.random((25, 4)) < 0.6)
    growth = rng.lognormal(size=(8, 4)) * (rng.random((8, 4)) < 0.7)
    variances = rng.lognormal(size=25)
    table = rng.normal(size=(25, 3))
    kalman = Filter(design, times, growth, np.empty((25, 4)), np.empty(25), np.empty((8, 4)))
    fill_gains(kalman, variances)

    with_states = walk_covariances(growth)[times] * design[:, None]  # (reading, time, state)
    covariance = np.einsum("ijs,js->ij", with_states[:, times], design) + np.diag(variances)
    root = np.linalg.cholesky(covariance)
    np.testing.assert_allclose(kalman.reading_variances, np.diag(root) ** 2)

    states = np.empty((8, 4))
    squares = smooth(kalman, table[:, 0].copy(), states)
    solved = np.linalg.solve(covariance, table[:, 0])
    assert squares == pytest.approx(table[:, 0] @ solved)
    np.testing.assert_allclose(states, np.tensordot(solved, with_states, 1), atol=1e-10)

    for time in range(8):
        past = times <= time
        shared = with_states[past, time]
        known = np.diag(shared.T @ np.linalg.solve(covariance[np.ix_(past, past)], shared))
        state_variances = growth[: time + 1].sum(axis=0) - known
        np.testing.assert_allclose(kalman.state_variances[time], state_variances, atol=1e-10)

    surprises = np.diag(root)[:, None] * np.linalg.solve(root, table)
    innovate(kalman, table)
    np.testing.assert_allclose(table, surprises, atol=1e-10)


def test_the_followers_step_of_the_background_is_a_dense_solve(monkeypatch):
    simulated = simulate(3, swing=120, rate=0.3, count=8, seed=1)
    model = SearchInput(fb.read_survey(*simulated.tables, gas="CH4", period="10min")).model
    present = refitted(model, model.no_source(), 1e-6)
    boxes = Boxes.at(0, [SOURCE, (0, 0, 2), (20, -15, 1), (-10, -20, 3)])
    monkeypatch.setattr("fastbilevel.uncertainty.robust_misfit._FINE", (1e-9, 200))
    fits = Follower(model, present, present, np.ones(1)).fit(boxes, fine=True)

    likelihood = model.likelihood
    background = model.background
    base = model.predicted(present) - likelihood.anchor
    scales = np.hypot(likelihood.knees, likelihood.excess)
    walks = walk_covariances(background.growth)[np.ix_(background.times, background.times)]
    design = np.eye(9)[1 + background.sensors] + np.eye(9)[0]
    prior = np.einsum("ijs,is,js->ij", walks, design, design) / np.outer(scales, scales)
    prior *= 2 * model.weights(present)[0]
    # The share of a change in the residuals that is left once the background has followed it.
    left = np.linalg.inv(prior + np.eye(len(prior)))

    def residuals(gas):
        return likelihood.levels - np.arcsinh((base + gas) / likelihood.knees)

    def descents(gas):
        return residuals(gas) / (1 + residuals(gas) ** 2)

    def misfit(log_rate, plume):
        return np.log1p(residuals(np.exp(log_rate) * plume) ** 2).sum()

    for k, plume in enumerate(model.places.values(boxes).T.astype(float)):
        start = min(np.arange(-12, 6, 0.25), key=lambda log_rate: misfit(log_rate, plume))
        alone = minimize_scalar(misfit, bounds=(start - 1, start + 1), args=(plume,))
        rate = np.exp(alone.x)
        change = descents(rate * plume) - descents(0)
        slope = plume / scales
        curvature = slope @ left @ slope
        step = (slope @ left @ change - slope @ change) / curvature
        step = max(step, -0.8 * rate)
        rest = change - step * slope
        gain = change @ change - rest @ left @ rest - 2 * step * slope @ change
        assert gain > 0.01
        assert fits.misfits[k] == pytest.approx(alone.fun - gain, abs=0.01 * gain)
        assert fits.rates[0, k] == pytest.approx(rate + step, rel=0.005)
        assert fits.curvatures[k] == pytest.approx(curvature * (rate + step) ** 2, rel=0.01)


@pytest.mark.parametrize("tasks", [1, 3])
def test_period_costs_are_the_change_in_the_weighted_misfit(tasks):
    rng = np.random.default_rng(0)
    edges = np.array([0, 4, 4, 5, 12, 20])
    levels = np.arcsinh(rng.normal(size=20) * rng.lognormal(1, 2, 20))
    offsets = rng.normal(size=20)
    weights = rng.uniform(0.5, 3, 20)
    knees = rng.lognormal(size=20)
    plumes = rng.lognormal(size=(20, 3)) * (rng.random((20, 3)) < 0.7)
    trial_rates = np.outer([1, 0.1, 0], np.geomspace(0.01, 300, 2 * WIDTH))
    before = 1 + (levels - np.arcsinh(offsets)) ** 2
    arrays = (levels, offsets, weights, 1 / before, 1 / knees)
    series = ScaledReadings(*(array.astype(np.float32) for array in arrays), edges)
    costs = np.full((5, *trial_rates.shape), np.nan, np.float32)
    period_costs(
        tasks, tasks, series, plumes.astype(np.float32), trial_rates.astype(np.float32), costs
    )

    expected = np.zeros(costs.shape)
    capped = 0
    for period, rows in enumerate(itertools.starmap(range, itertools.pairwise(edges))):
        for i in rows:
            means = offsets[i] + plumes[i, :, None] * trial_rates / knees[i]
            change = weights[i] * np.log((1 + (levels[i] - np.arcsinh(means)) ** 2) / before[i])
            expected[period] += np.maximum(change, -2.4)  # no one reading pays for a switch
            capped += np.sum(change < -2.4)
    assert capped
    np.testing.assert_allclose(costs, expected, atol=1e-3)


def test_the_chain_matches_the_enumeration_of_its_paths():
    rng = np.random.default_rng(0)
    chain = Chain(rng.uniform(0.1, 0.7, 3), rng.dirichlet(np.ones(3), 2), np.array([0, 1.0, 2.0]))
    likelihoods = rng.lognormal(0, 0.7, (4, 3))
    moves = np.diag(1 - chain.changes) + chain.changes[:, None] * chain.targets[[0, 1, 1]]

    def posterior(periods):
        chances = np.zeros((3,) * periods)
        for path in np.ndindex(chances.shape):
            prior = chain.targets[1, path[0]] * np.prod(
                moves[path[:-1], path[1:]] if path[1:] else 1
            )
            chances[path] = prior * likelihoods[range(periods), path].prod()
        return chances / chances.sum()

    filtered = likelihoods.copy()
    filter_states(chain, filtered)
    expected = [posterior(periods).reshape(-1, 3).sum(axis=0) for periods in range(1, 5)]
    np.testing.assert_allclose(filtered, expected)

    chances = posterior(4).ravel()
    means = np.empty(4)
    fill_means(chain, filtered, means)
    np.testing.assert_allclose(means, chances @ list(np.ndindex(3, 3, 3, 3)))

    paths = np.empty((10_000, 4), np.float32)
    for path in paths:
        draw_rates(chain, filtered, rng.random(4), path)
    counts = np.bincount(paths.astype(int) @ [27, 9, 3, 1], minlength=81)
    due = chances * len(paths)
    assert (np.abs(counts - due) < 4 * np.sqrt(due + 1)).all()


def test_straying_gas_is_a_second_wider_plume_at_points_and_nothing_along_beams():
    sensors = [(80, -45, 1.5), (80, 5, 3), (120, 20, 1.5), (90, -10, 2)]
    ends = [[np.nan] * 3] * 3 + [(90, 10, 2)]
    weather = {"friction_velocity": 0.3, "obukhov_length": -40, "roughness": 0.02, "sigma_theta": 8}
    plumes = fb.surface_layer_plumes(
        sensors, path_ends=ends, wind_from=270, x=0, y=0, z=1, **weather
    )
    model = model_of(plumes)
    points = np.column_stack([np.random.default_rng(0).uniform(-30, 30, (40, 2)), np.ones(40)])
    with_wide_share = model.with_wide_share(0.2).at(points, turn=3, widen=1.2)
    narrow = model.at(points, turn=3, widen=1.2)
    mixture = 0.8 * narrow + 0.2 * model.at(points, turn=3, widen=3.0)
    np.testing.assert_allclose(
        with_wide_share[:3], mixture[:3], rtol=1e-3, atol=1e-5 * narrow.max()
    )
    np.testing.assert_array_equal(with_wide_share[3], narrow[3])


@pytest.mark.parametrize("turn", [0, 0.6])
@pytest.mark.parametrize(
    "rectangles",
    [[(0, 0, 30, 20)], [(0, 0, 200, 0.5)], [(0, 0, 40, 10), (0, 10, 10, 50)]],
    ids=["plain", "thin", "bent"],
)
def test_an_areas_points_have_its_centroid_and_its_spread(rectangles, turn):
    """Each rectangle is (left, bottom, right, top), and they stand on one another."""
    right = [complex(x, y) for _, low, x, high in rectangles for y in (low, high)]
    corners = np.array([0, *right, 1j * rectangles[-1][3]]) * np.exp(1j * turn) + 5e5
    points, shares = spread_points(np.column_stack([corners.real, corners.imag]))
    points = (points @ [1, 1j] - 5e5) * np.exp(-1j * turn)
    points = np.column_stack([points.real, points.imag])

    lows, highs = np.hsplit(np.array(rectangles, float), 2)
    areas = (highs - lows).prod(axis=1) / (highs - lows).prod(axis=1).sum()
    centroid = areas @ (lows + highs) / 2
    variance = areas @ (((lows + highs) / 2 - centroid) ** 2 + (highs - lows) ** 2 / 12)
    assert shares.sum() == pytest.approx(1)
    np.testing.assert_allclose(shares @ points, centroid, atol=0.01 * np.sqrt(variance.sum()))
    assert shares @ ((points - centroid) ** 2).sum(axis=1) == pytest.approx(variance.sum(), 0.02)
    first = (points < highs[0]).all(axis=1)
    assert shares[first].sum() == pytest.approx(areas[0], abs=0.03)
