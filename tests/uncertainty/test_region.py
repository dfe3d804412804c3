import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp, ndtr

import fastbilevel as fb
from fastbilevel.problem.error_model import FLOOR, TRUSTED_PLUMES
from fastbilevel.uncertainty import region as region_module
from fastbilevel.uncertainty import stated_noise
from fastbilevel.uncertainty.stated_noise import CENSORED_MARGIN, FREEDOM
from fastbilevel_kernels.status import FILL_VALUE
from tests.support.datasets import data_file
from tests.support.toy import READINGS, as_mesh, box_plumes, values_at

PLUMES = box_plumes()
# Of the log rate that nine readings with a noise of 0.3 fit exactly: t is narrower at its peak.
SPREAD = 0.3 * np.sqrt((FREEDOM - 2) / (FREEDOM + 1) / 9)


def dense_table(values, readings, limits, noise, log_rates):
    """The stated model's joint probability, for each cell and each of `log_rates`."""
    table = np.zeros((values.shape[1], len(log_rates) + 1))
    rates = np.append(0.0, np.exp(log_rates))
    errors = stats.t(FREEDOM, scale=noise / stats.t(FREEDOM).std())
    for plume, reading, limit in zip(values, readings, limits, strict=True):
        knee = FLOOR * limit
        predicted = np.arcsinh(np.outer(plume.clip(0), rates) / knee)
        if reading < limit:
            ceiling = np.arcsinh(limit * np.exp(-CENSORED_MARGIN * noise) / knee)
            table += errors.logpdf((predicted - ceiling).clip(0))
        else:
            table += errors.logpdf(np.arcsinh(reading / knee) - predicted)
    gains = table[:, 1:] - table[:, :1]
    # The release is real, so it explains a fair part of the readings.
    table = np.where(gains > 0.3 * gains.max(), gains, -np.inf)
    table -= TRUSTED_PLUMES.rate_slope * log_rates
    return np.exp(table - logsumexp(table))


@pytest.mark.parametrize("seed", range(16))
def test_equals_a_dense_table_of_cells_and_rates(seed):
    rng = np.random.default_rng(seed)
    count, noise = [1, 2, 4, 7, 40][seed % 5], [0.1, 0.3, 1.0][seed % 3]
    shape = rng.normal(0, 2, (count, 1))
    values = np.exp(shape + rng.normal(0, 1, (count, 300)) * rng.choice([0.3 * noise, 2], 300))
    values *= np.exp(rng.normal(0, 1, 300))
    values[rng.random(values.shape) < 0.03] = rng.choice([0, -1e-9, 1e-42])
    values = values.astype([np.float32, np.float64][seed % 2])
    values[0, values[0] < 1e-30] = 0
    readings = np.exp(shape[:, 0] + rng.normal(0, noise, count))
    limits = np.exp(rng.normal(0, 1, count))
    limits[0] = readings[0] / max(2, 1.1 * (readings / limits).max())
    bounds = (0.7, 1.5) if seed % 4 == 3 else None
    edges = np.linspace(*(np.log(bounds) if bounds else (-14, 14)), 3001)

    region = fb.plausible_region(
        values, readings, noise=noise, threshold=limits, rate_bounds=bounds
    )
    table = dense_table(values.astype(float), readings, limits, noise, (edges[1:] + edges[:-1]) / 2)
    assert region.effective_noise == noise
    # Laplace's method errs most with much noise on faint readings.
    tolerance = 0.03 if noise == 1 else 0.015
    assert np.abs(region.probability - table.sum(axis=1)).sum() / 2 < tolerance
    below = np.interp(np.log(region.rate_interval), edges[1:], np.cumsum(table.sum(axis=0)))
    np.testing.assert_allclose(below, [0.05, 0.95], atol=0.02 if noise == 1 else 0.003)


def test_a_non_detect_is_near_its_exact_probability():
    z = np.linspace(-6, 6, 1201)
    errors = stats.t(FREEDOM, scale=1 / stats.t(FREEDOM).std())
    likelihood = errors.pdf((z + CENSORED_MARGIN).clip(0)) / errors.pdf(0)
    assert np.abs(likelihood - ndtr(-z)).max() < 0.19


def test_with_no_stated_limit_a_zero_lies_below_the_least_reading():
    values = np.array([[1, 1, 1], [0, 0.1, 10]])
    assert fb.plausible_region(values, [1, 0]).probability == pytest.approx([0.5, 0.5, 0], abs=1e-3)
    stated = fb.plausible_region(values, fb.Readings([1, 0], thresholds=[0.01, 0.01]))
    assert stated.probability == pytest.approx([1, 0, 0], abs=1e-3)


def test_a_common_error_widens_the_interval_and_leaves_the_region():
    plain, wide = (fb.plausible_region(PLUMES, READINGS, common_noise=s) for s in (0, 0.4))
    np.testing.assert_array_equal(wide.mask, plain.mask)
    assert wide.rate_interval[1] > 1.1 * plain.rate_interval[1]
    options = {"threshold": 1e-3, "common_noise": 0.4}
    low, high = fb.plausible_region(np.ones((9, 1)), np.ones(9), **options).rate_interval
    assert np.log(high / low) == pytest.approx(2 * 1.645 * np.hypot(SPREAD, 0.4), rel=1e-3)
    bounded = fb.plausible_region(np.ones((9, 1)), np.ones(9), rate_bounds=(1.5, 9), **options)
    spread = np.log(high / low) / (2 * 1.645)
    cut_off = stats.truncnorm(*np.log([1.5, 9]) / spread, scale=spread)
    assert bounded.rate_interval == pytest.approx(np.exp(cut_off.ppf([0.05, 0.95])), rel=1e-3)
    assert not any("outside rate_bounds" in note for note in bounded.notes)
    with pytest.raises(fb.InputError, match="common_noise"):
        fb.plausible_region(PLUMES, READINGS, common_noise=30)


def test_a_common_error_lets_a_cell_beyond_the_bounds_keep_its_share():
    values = np.ones((9, 2)) * [1, 1 / 2]
    options = {"threshold": 1e-3, "common_noise": 0.4, "rate_bounds": (None, 1.5)}
    within, beyond = fb.plausible_region(values, np.ones(9), **options).probability
    chances = ndtr(np.log([1.5, 1.5 / 2]) / np.hypot(SPREAD, 0.4))
    expected = chances[1] / chances[0] * 2**-TRUSTED_PLUMES.rate_slope
    assert beyond / within == pytest.approx(expected, rel=1e-3)


def test_a_footprints_total_keeps_to_the_bounds_of_each_cell():
    coords = {"y": [0.0, 1.0], "x": [0.0, 1.0, 2.0, 20.0]}  # the outer cells are 1 and 18 m2
    plumes = fb.Plumes(np.ones((9, 2, 4)) * [1, 0, 0, 1], coords=coords, units="s m-1")
    readings = fb.Readings(np.ones(9), units="g/m3")
    options = {"threshold": 1e-3, "rate_bounds": (None, 0.9), "level": 0.99}
    region = fb.plausible_region(plumes, readings, **options)
    small = region.probability[:, 0].sum()
    rates = stats.truncnorm(-np.inf, np.log(0.9) / SPREAD, scale=SPREAD)
    expected = np.exp(rates.ppf([0.005 / small, 1 - 0.005 / (1 - small)])) * [1, 18]
    assert region.total_interval == pytest.approx(tuple(expected), rel=1e-3)
    options["level"] = 1 - 1.9 * small  # its lower end is at the top of the small cells' totals
    assert fb.plausible_region(plumes, readings, **options).total_interval[0] < 0.9


def test_the_screen_and_the_blocks_lose_nothing(monkeypatch):
    plumes = box_plumes(np.linspace(-10, 8, 120), np.linspace(-5, 5, 60))
    readings = READINGS * [1, 1.3, 0.8, 1, 0, 1.1]
    screened = fb.plausible_region(plumes, readings, threshold=0.2)
    monkeypatch.setattr(stated_noise, "_BLOCK_CELLS", 5000)
    lazy = fb.Plumes(list(plumes.values), grid=plumes.grid)
    in_blocks = fb.plausible_region(lazy, readings, threshold=0.2)
    monkeypatch.setattr(region_module, "_LEFT_OUT", 1e-250)
    everything = fb.plausible_region(plumes, readings, threshold=0.2)
    assert np.count_nonzero(screened.probability) < 0.6 * np.count_nonzero(everything.probability)
    for region in (screened, in_blocks):
        assert np.abs(region.probability - everything.probability).sum() < 1e-4
        np.testing.assert_array_equal(region.mask, everything.mask)


def test_the_region_is_the_densest_cells_that_hold_the_level():
    region = fb.plausible_region(PLUMES, READINGS, level=0.8)
    inside = region.probability[region.mask]
    assert region.probability.sum() == pytest.approx(1)
    assert inside.sum() - inside.min() < 0.8 <= inside.sum()
    assert inside.min() > region.probability[~region.mask].max()
    assert region.cell_count == len(inside)
    x = np.broadcast_to(PLUMES.coords["x"], region.mask.shape)[region.mask]
    assert region.extent["x"] == (x.min(), x.max())
    assert region.rate_interval[0] < 2.0 < region.rate_interval[1]


def test_calibrated_on_a_graded_grid():
    rng = np.random.default_rng(3)
    plumes = box_plumes(x=8.5 - np.geomspace(18, 0.5, 30), y=np.linspace(-2, 2, 21))
    widths = np.gradient(plumes.coords["x"])
    hits = []
    for _ in range(250):
        index = (0, rng.integers(21), rng.choice(30, p=widths / widths.sum()))
        rate = 10 ** rng.uniform(-1, 1)
        readings = rate * plumes.values[:, *index] * rng.lognormal(0, 0.3, 6)
        region = fb.plausible_region(plumes, readings, ground=True, threshold=1e-3)
        hits.append((region.mask[index], region.rate_interval[0] < rate < region.rate_interval[1]))
    np.testing.assert_allclose(np.mean(hits, axis=0), 0.905, atol=0.055)


def test_refining_part_of_the_grid_moves_no_probability():
    def upwind_share(x):
        region = fb.plausible_region(box_plumes(x), READINGS)
        return region.probability[..., x < 0].sum()

    uniform = np.arange(-9.9, 8, 0.2)
    graded = np.r_[np.arange(-9.9, -1, 0.2), np.arange(-0.99, 8, 0.02)]
    assert 0.1 < upwind_share(uniform) < 0.9
    assert upwind_share(graded) == pytest.approx(upwind_share(uniform), abs=0.005)


@pytest.mark.parametrize("ground", [False, True])
def test_a_mesh_and_a_curvilinear_grid_give_the_rectilinear_answer(ground):
    plumes = box_plumes(x=8.5 - np.geomspace(18, 0.5, 30))
    expected = fb.plausible_region(plumes, READINGS, ground=ground)
    mesh, order = as_mesh(plumes)
    region = fb.plausible_region(mesh, READINGS, ground=ground)
    np.testing.assert_allclose(region.probability, expected.probability.ravel()[order], atol=1e-6)
    assert region.extent == expected.extent
    assert len(region.candidates) == len(expected.candidates) == 1

    z, y, x = np.meshgrid(*plumes.coords.values(), indexing="ij")
    turned = {"x": 0.6 * x - 0.8 * y, "y": 0.8 * x + 0.6 * y, "z": z + 0.01 * x}
    region = fb.plausible_region(fb.Plumes(plumes.values, coords=turned), READINGS, ground=ground)
    np.testing.assert_allclose(region.probability, expected.probability, atol=1e-7)


def test_cells_of_latitude_shrink_towards_the_pole():
    plumes = fb.Plumes(np.ones((1, 3, 4)), coords={"lat": [0, 30, 60], "lon": [358, 359, 0, 1]})
    probability = fb.plausible_region(plumes, [1.0]).probability
    np.testing.assert_allclose(probability[2], probability[0, 0] / 2)


def test_a_mesh_without_volumes_says_so():
    mesh = as_mesh(PLUMES)[0]
    region = fb.plausible_region(fb.Plumes(mesh.values, coords=mesh.coords), READINGS)
    assert any("give volumes" in note for note in region.notes)
    assert len(region.candidates) == 1


@pytest.mark.parametrize("on_mesh", [False, True])
def test_mirror_images_are_separate_candidates_with_their_own_rates(on_mesh):
    line = np.array([[9, 0, 0.5], [11, 0, 0.5], [14, 0, 0.5], [20, 0, 0.5]])
    plumes = box_plumes(sensors=line)
    plumes.values[:, :, :10] /= 100
    readings = values_at(4.0, 2.5, 0.25, line)
    plumes = as_mesh(plumes)[0] if on_mesh else plumes
    region = fb.plausible_region(plumes, readings, ground=True, noise=0.05)
    first, second = region.candidates
    assert (first.location["y"], second.location["y"]) == (2.5, -2.5)
    assert second.rate / first.rate == pytest.approx(100, rel=1e-3)
    assert second.probability / first.probability == pytest.approx(
        100**-TRUSTED_PLUMES.rate_slope, rel=0.02
    )
    assert first.rate_interval[0] < 1 < first.rate_interval[1]
    assert first.extent["y"][0] > 0 > second.extent["y"][1]
    assert "2 separate places" in repr(region)


def test_an_extra_axis_is_searched_but_makes_no_place():
    values = np.stack([PLUMES.values, 0 * PLUMES.values, PLUMES.values], axis=1)
    plumes = fb.Plumes(values, coords={"wind_from": [260, 270, 280], **PLUMES.coords})
    region = fb.plausible_region(plumes, READINGS)
    expected = fb.plausible_region(PLUMES, READINGS)
    np.testing.assert_allclose(region.probability.sum(axis=0), expected.probability, atol=1e-6)
    assert region.extent["wind_from"] == (260, 280)
    assert len(region.candidates) == len(expected.candidates)
    assert any("wind_from" in note for note in region.notes)


def test_solid_and_unselected_cells_have_no_probability():
    values = PLUMES.values.copy()
    values[2, :, 11, 24], values[4, :, 11, 23] = np.nan, FILL_VALUE
    mask = np.broadcast_to(PLUMES.coords["x"] != 2.5, PLUMES.grid.shape)
    region = fb.plausible_region(
        fb.Plumes(values, grid=PLUMES.grid), READINGS, mask=mask, bounds={"y": (0, 3)}
    )
    expected = fb.plausible_region(PLUMES, READINGS).probability * mask
    expected[:, 11, 23:25] = expected[:, :10] = expected[:, 17:] = 0
    np.testing.assert_allclose(region.probability, expected / expected.sum(), atol=1e-6)
    assert any("the least y" in note for note in region.notes)


def test_units_change_only_the_rate():
    expected = fb.plausible_region(PLUMES, READINGS, rate_bounds=(1, 3))
    scaled = fb.Plumes(PLUMES.values * 1e-20, grid=PLUMES.grid)
    region = fb.plausible_region(scaled, READINGS * 1e9, rate_bounds=(1e29, 3e29))
    np.testing.assert_array_equal(region.mask, expected.mask)
    np.testing.assert_allclose(
        region.rate_interval, np.multiply(expected.rate_interval, 1e29), 1e-6
    )

    in_ppm = fb.Readings(READINGS, units="ppm")
    region = fb.plausible_region(box_plumes(units="s m-3"), in_ppm, rate_bounds=(1e-6, 3e-6))
    assert region.rate == pytest.approx(1e-6 * expected.rate, rel=1e-6)
    assert region.rate_units


@pytest.mark.parametrize("rate_bounds", [(None, 1e-3), (1e5, None)])
def test_impossible_rate_bounds_are_noted(rate_bounds):
    region = fb.plausible_region(np.ones((3, 5)), [1, 1, 1], noise=0.01, rate_bounds=rate_bounds)
    assert region.rate == pytest.approx(rate_bounds[0] or rate_bounds[1], rel=1e-3)
    assert "outside rate_bounds" in region.notes[0]


def test_a_poor_fit_widens_the_region():
    readings = READINGS * [3, 0.3, 1, 3, 1, 0.3]
    region = fb.plausible_region(PLUMES, readings, noise=0.05, threshold=1e-6)
    as_if_stated = fb.plausible_region(
        PLUMES, readings, noise=region.effective_noise, threshold=1e-6
    )
    assert region.effective_noise > 0.5
    assert "no cell fits one source" in region.notes[0]
    np.testing.assert_array_equal(region.mask, as_if_stated.mask)


@pytest.mark.parametrize("noise", [1e-4, 10])
def test_the_least_and_the_greatest_noise_give_a_region(noise):
    exact = fb.plausible_region(PLUMES, READINGS, noise=noise)
    assert exact.rate_interval[0] <= 2.0 <= exact.rate_interval[1]
    assert (exact.cell_count == 1) == (noise < 1)
    poor = fb.plausible_region(PLUMES, READINGS * [3, 0.3, 1, 3, 1, 0.3], noise=noise)
    assert poor.effective_noise > 0.5
    assert poor.cell_count > 10


def test_far_too_little_noise_gives_the_scatter_of_the_best_fit():
    rng = np.random.default_rng(0)
    readings = rng.lognormal(0, 0.1, 12)
    values = rng.lognormal(0, 0.1, (12, 2))
    values[:10, 1] = readings[:10]  # it fits most readings exactly, and the others very badly
    values[10:, 1] *= [3, 1 / 3]
    region = fb.plausible_region(values, readings, noise=0.01, threshold=1e-3)
    assert region.mask.tolist() == [True, False]
    assert region.effective_noise == pytest.approx(np.log(readings / values[:, 0]).std(ddof=1))


@pytest.mark.parametrize(("count", "is_left_out"), [(4, False), (12, True)])
def test_a_stray_is_left_out_only_if_enough_readings_remain(count, is_left_out):
    readings = np.append(100.0, np.ones(count - 1))
    region = fb.plausible_region(np.ones((count, 3, 3)), readings, threshold=1e-3)
    assert ("left out as stray" in region.notes[0]) == is_left_out
    assert (region.effective_noise == 0.3) == is_left_out


def test_a_mask_that_hides_the_only_detection_is_refused():
    values = np.array([[0, 0, 1.0], [1, 2, 0], [2, 1, 0]])
    with pytest.raises(fb.InputError, match="no searched cell reaches"):
        fb.plausible_region(values, [5, 0, 0], threshold=1, mask=np.array([True, True, False]))


def test_errors_shared_by_neighbours_widen_the_region_and_independent_ones_do_not():
    y = np.linspace(-3, 3, 100)
    arcs = np.array([[x, north, 1.0] for x in (10, 14, 18) for north in y])
    plumes, clean = box_plumes(sensors=arcs), values_at(2.0, 0.5, 0.25, arcs)
    errors = np.random.default_rng(0).normal(0, 0.25, 300)
    independent = fb.plausible_region(plumes, clean * np.exp(errors), ground=True)
    shared_errors = fb.plausible_region(plumes, clean * np.exp(errors[:30].repeat(10)), ground=True)
    assert independent.effective_noise == 0.3
    assert shared_errors.effective_noise == pytest.approx(0.3 * 10**0.5, rel=0.6)
    assert "err alike" in shared_errors.notes[0]
    assert fb.plausible_region(plumes, clean, ground=True).effective_noise == 0.3


def test_shared_errors_weaken_the_non_detects_and_do_not_lower_the_rate():
    arcs = np.array([[x, north, 1.0] for x in (10, 14, 18) for north in np.linspace(-6, 6, 100)])
    plumes = box_plumes(sensors=arcs)
    errors = np.random.default_rng(0).normal(0, 0.25, 15).repeat(20)
    readings = values_at(2.0, 0.5, 0.25, arcs) * np.exp(errors)
    one_cell = {"x": (1.9, 2.1), "y": (0.4, 0.6)}
    options = {"ground": True, "bounds": one_cell, "threshold": np.quantile(readings, 0.7)}
    shared = fb.plausible_region(plumes, readings, **options)
    unplaced = fb.plausible_region(fb.Plumes(plumes.values, grid=plumes.grid), readings, **options)
    assert shared.effective_noise > 2 * unplaced.effective_noise
    assert shared.rate == pytest.approx(unplaced.rate, rel=0.01)


def test_prints_and_converts_to_json():
    region = fb.plausible_region(PLUMES, READINGS)
    report = json.loads(json.dumps(region.to_dict(), allow_nan=False))
    assert report["rate_interval"] == list(region.rate_interval)
    assert report["candidates"][0]["location"] == region.candidates[0].location
    assert repr(region).startswith(f"90% region at noise 0.3: {region.cell_count} cells\nx ")


def test_calls_from_several_threads_agree():
    plumes = box_plumes(np.linspace(-10, 8, 120), np.linspace(-5, 5, 60))
    with ThreadPoolExecutor(3) as pool:
        maps = list(pool.map(lambda _: fb.plausible_region(plumes, READINGS).probability, range(3)))
    assert all(np.array_equal(other, maps[0]) for other in maps)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({"level": bad}, "level must") for bad in (0, 1, 90, np.nan, "high")),
        *(({"noise": bad}, "noise must") for bad in (0, -1, 30, None)),
        *(
            ({"rate_bounds": bad}, "rate_bounds must")
            for bad in (3, (2, 1), (-1, 1), (0, 0), (1, 1))
        ),
        ({"threshold": 1e3}, "no reading reaches"),
        ({"readings": 0 * READINGS}, "no reading is above 0"),
        ({"mask": np.zeros(PLUMES.grid.shape, bool)}, "the mask selects no cell"),
        ({"plumes": np.zeros((6, 4))}, "no searched cell reaches"),
        ({"plumes": np.full((6, 4), np.inf)}, "infinite"),
        ({"plumes": fb.Plumes(np.ones((6, 2, 4)), components=2)}, "without components"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(fb.InputError, match=message):
        fb.plausible_region(**{"plumes": PLUMES, "readings": READINGS, **options})


@pytest.mark.parametrize("ground", [False, True])
def test_holds_a_source_on_an_openfoam_mesh(ground):
    plumes = fb.open_plumes(data_file("array", "tiny", "ascii"))
    x, y, z = (plumes.coords[axis] for axis in "xyz")
    cell = np.argmin((x + 0.88) ** 2 + y**2 + z**2)
    region = fb.plausible_region(plumes, 1e-3 * np.asarray(plumes.values)[:, cell], ground=ground)
    assert region.mask[cell]
    assert region.rate_interval[0] < 1e-3 < region.rate_interval[1]
    assert region.candidates[0].probability > 0.5
