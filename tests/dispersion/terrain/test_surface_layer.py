"""Surface-layer plumes against a separate solution of the same equations, and their input."""

import math

import numpy as np
import pytest
from scipy import integrate, sparse

import fastbilevel as fb
from fastbilevel_kernels.dispersion.vertical_diffusion import march

WEATHER = {"friction_velocity": 0.3, "obukhov_length": -40, "roughness": 0.02, "sigma_theta": 9}
SENSORS = {"a": (60, 5, 1.5), "b": (90, -10, 3), "c": (70, 0, 1.5)}


def plumes_with(sensors=SENSORS, **changes):
    grid = {"x": np.linspace(-20, 20, 5), "y": np.linspace(-20, 20, 19), "z": [0, 2]}
    return fb.surface_layer_plumes(sensors, **grid | WEATHER | {"wind_from": 270} | changes)


def forward_centreline(distances, source_height, sensor_height, length):
    """Marches from the source, by a stiff solver, with the wind integrated from its gradient."""
    ustar, z0 = WEATHER["friction_velocity"], WEATHER["roughness"]
    faces = z0 + (1000 - z0) * np.linspace(0, 1, 301) ** 4
    z, dz = (faces[1:] + faces[:-1]) / 2, np.diff(faces)

    def phi(height, power):
        return 1 + 5 * height / length if length > 0 else (1 - 16 * height / length) ** -power

    u = [integrate.quad(lambda s: phi(math.exp(s), 0.25), *np.log([z0, top]))[0] for top in z]
    u = ustar / 0.4 * np.array(u)
    difference = sparse.csr_array(np.diff(np.eye(len(z)), axis=0))
    conductance = 0.4 * ustar * faces[1:-1] / phi(faces[1:-1], 0.5) / np.diff(z)
    mixing = -sparse.diags(1 / (u * dz)) @ difference.T @ sparse.diags(conductance) @ difference
    system = sparse.bmat([[mixing, None], [sparse.diags(1 / u), mixing]], format="csc")
    shares = np.array([np.interp(source_height, z, row) for row in np.eye(len(z))])
    start = np.append(shares / (u * dz), np.zeros(len(z)))
    solution = integrate.solve_ivp(
        lambda _, state: system @ state,
        (0, distances[-1]),
        start,
        "Radau",
        t_eval=distances,
        jac=system,
        rtol=1e-5,
        atol=1e-9,
    )
    tracer, aged = (
        np.array([np.interp(sensor_height, z, column) for column in half.T])
        for half in np.split(solution.y, 2)
    )
    spread = math.radians(9) * distances / (1 + 0.9 * np.sqrt(aged / tracer / 1000))
    return tracer / (math.sqrt(2 * math.pi) * spread), spread


@pytest.mark.parametrize("length", [-8, math.inf, 15])
@pytest.mark.parametrize(("source_height", "sensor_height"), [(0, 1.5), (4, 2)])
def test_matches_a_forward_solution(length, source_height, sensor_height):
    distances = np.array([20.0, 100, 800])
    peak, spread = forward_centreline(distances, source_height, sensor_height, length)
    y = np.array([0.0, 5.0])
    plumes = plumes_with(
        [0, 0, sensor_height], x=-distances, y=y, z=source_height, obukhov_length=length
    )
    expected = peak * np.exp(-0.5 * (y[:, None] / spread) ** 2)
    np.testing.assert_allclose(plumes.values[0, 0], expected, rtol=0.015)


def test_the_march_gives_the_closed_form_for_uniform_wind_and_linear_diffusivity():
    speed, slope, faces = 3.0, 0.1, np.linspace(0, 30, 601)
    thickness = np.diff(faces)
    conductance = np.pad(slope * faces[1:-1] / thickness[1:], 1)
    distances, levels = np.linspace(0, 50, 1001), np.array([9.5, 39.5, 99.5])
    tracer, aged = march(distances, thickness, speed * thickness, conductance, 0.0, levels)
    expected = np.exp(-speed * np.array([0.5, 2, 5]) / (slope * 50)) / (slope * 50)
    np.testing.assert_allclose(tracer[:, -1], expected, rtol=0.03)
    np.testing.assert_allclose(aged[:, -1] / tracer[:, -1], 50 / speed, rtol=5e-3)


def test_all_the_gas_passes_a_plane_downwind():
    heights = np.geomspace(0.02, 300, 60)
    starts = np.column_stack([np.full(60, 200), np.full(60, -500), heights])
    ends = starts * (1, -1, 1)
    plumes = plumes_with(starts, path_ends=ends, x=0, y=0, z=1, obukhov_length=math.inf)
    flux = 0.3 / 0.4 * np.log(heights / 0.02) * 1000 * plumes.values.ravel()
    assert integrate.simpson(flux * heights, x=np.log(heights)) == pytest.approx(1, abs=0.003)


def test_the_result_describes_itself():
    plumes = plumes_with(wind_from=[260, 270])
    assert plumes.sensors == ("a", "b", "c")
    assert plumes.units == "s m-3"
    assert plumes.values.shape == (3, 2, 2, 19, 5)
    assert plumes.values.flags.c_contiguous
    assert plumes.positions.tolist() == [list(place) for place in SENSORS.values()]
    assert [(name, c.role, c.units) for name, c in plumes.grid.coordinates.items()] == [
        ("wind_from", None, "degree"),
        *[(name, name, "m") for name in "zyx"],
    ]
    assert plumes.grid.dims == ("wind_from", "z", "y", "x")


def test_each_reading_has_its_own_weather_and_direction():
    each = {
        "wind_from": [265, 280, 272],
        "friction_velocity": [0.2, 0.3, 0.4],
        "obukhov_length": [20, -math.inf, -30],
        "roughness": [0.01, 0.1, 0.01],
        "sigma_theta": [5, 8, 15],
    }
    alone = [
        plumes_with(place, **{name: values[k] for name, values in each.items()}).values[0]
        for k, place in enumerate(SENSORS.values())
    ]
    by_order = each | {"wind_from": np.reshape(each["wind_from"], (-1, 1))}
    by_name = {name: dict(zip("cba", values[::-1], strict=True)) for name, values in each.items()}
    np.testing.assert_array_equal(plumes_with(**by_order).values, alone)
    np.testing.assert_array_equal(plumes_with(**by_name).values, alone)


def test_a_series_is_matched_by_name():
    series = pytest.importorskip("pandas").Series({"c": 15.0, "a": 5.0, "b": 8.0})
    expected = plumes_with(sigma_theta=[5, 8, 15]).values
    np.testing.assert_array_equal(plumes_with(sigma_theta=series).values, expected)


@pytest.mark.parametrize("candidates", [[265], [265, 275], [[260, 270, 280]]])
def test_candidate_directions_become_an_axis(candidates):
    plumes = plumes_with(wind_from=candidates)
    assert plumes.coords["wind_from"].tolist() == np.ravel(candidates).tolist()
    for k, direction in enumerate(np.ravel(candidates)):
        np.testing.assert_array_equal(plumes.values[:, k], plumes_with(wind_from=direction).values)


def test_offsets_turn_a_moving_wind():
    vane = np.array([[265], [280], [272]])
    plumes = plumes_with(wind_from=vane, wind_offsets=[-4, 0, 4])
    assert plumes.grid.dims[0] == "wind_offset"
    np.testing.assert_allclose(
        plumes.values[:, 2], plumes_with(wind_from=vane + 4).values, rtol=1e-4
    )


def test_points_and_beams_mix():
    mixed = plumes_with(path_ends={"b": (90, 30, 3)})
    rows = plumes_with(path_ends=[[np.nan] * 3, (90, 30, 3), [np.nan] * 3])
    np.testing.assert_array_equal(mixed.values, rows.values)
    np.testing.assert_array_equal(mixed.values[::2], plumes_with().values[::2])
    beam = plumes_with(SENSORS["b"], path_ends=(90, 30, 3))
    np.testing.assert_array_equal(mixed.values[1], beam.values[0])


@pytest.mark.parametrize("length", [-0.5, 0.5, 1e300])
def test_extremes_give_finite_values_and_no_subnormals(length):
    near = np.array([-3e4, -1, -0.1, -1e-9, 0, 1])
    plumes = plumes_with(
        [[0, 0, 0], [0, 0, 999]],
        path_ends=[[np.nan] * 3, [-5, 0, 999]],
        x=near,
        y=near,
        z=[0, 50, 999.9],
        obukhov_length=length,
    )
    assert np.isfinite(plumes.values).all()
    assert plumes.values[plumes.values != 0].min() >= np.finfo(np.float32).tiny


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"wind_from": [260, 270, 280]}, "say which is meant"),
        ({"wind_from": [260, 270], "wind_offsets": [0, 1]}, "not in both"),
        ({"wind_from": [[260], [270]]}, "each of the 3 readings"),
        ({"wind_from": {"a": 270, "b": 270}}, "no entry for reading c"),
        ({"wind_from": "west"}, "real numbers"),
        ({"wind_from": math.nan}, "wind_from is missing"),
        ({"wind_from": [[270], [-999], [270]]}, "no compass direction for reading b"),
        ({"wind_from": []}, "a number or a vector"),
        ({"friction_velocity": 0}, "calm"),
        ({"friction_velocity": [0.3, 0.01, 0.3]}, "calm .* for reading b"),
        ({"friction_velocity": np.ma.masked_equal([0.3, 9, 0.3], 9)}, "missing .* reading b"),
        ({"friction_velocity": None}, "real numbers"),
        ({"obukhov_length": 0}, "inf for neutral"),
        ({"obukhov_length": math.nan}, "inf for neutral"),
        ({"roughness": 0}, "roughness is not between"),
        ({"sigma_theta": 0}, "not above 0"),
        ({"sigma_theta": 90}, "no steady direction"),
        ({"x": np.zeros((2, 2))}, "a number or a vector"),
        ({"x": [0, 2, 1]}, "in order"),
        ({"y": [0, math.inf]}, "finite"),
        ({"x": 5e5}, "same origin"),
        ({"z": -1}, "above the ground"),
        ({"z": 1500}, "below 1000 m"),
        ({"sensors": [0, 0, -1]}, "underground"),
        ({"sensors": [0, 0, 1], "roughness": {"a": 0.1}}, "no names"),
        ({"path_ends": [1, 2, 3]}, "one \\(x, y, z\\) a sensor"),
        ({"path_ends": {"a": (1, math.nan, 3)}}, "finite x, y and z for reading a"),
        ({"path_ends": {"d": (1, 2, 3)}}, "not there: d"),
        (dict.fromkeys("xyz", np.linspace(0, 9, 10**6)), "GB"),
    ],
)
def test_bad_input_is_refused(change, message):
    with pytest.raises(fb.InputError, match=message):
        plumes_with(**change)


def test_sigma_theta_in_radians_is_noticed():
    with pytest.warns(fb.InputWarning, match="radians"):
        plumes_with(sigma_theta=0.15)
