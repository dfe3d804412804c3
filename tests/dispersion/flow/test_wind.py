import numpy as np
import pytest
import xarray as xr

from fastbilevel import InputError, InputWarning, TransportOperator
from tests.support.winds import gusty_block, wind_on

WIND = gusty_block()
SOLID = WIND.u.isnull()


def matrix_of(wind, **options):
    return TransportOperator(wind, **options).matrix.toarray()


def with_attrs(name, **attrs):
    wind = WIND.copy(deep=True)
    wind[name].attrs.update(attrs)
    return wind


@pytest.mark.parametrize(
    "wind",
    [
        WIND.expand_dims(time=[0]),
        WIND.rename(u="U", v="V", w="W", x="easting", x_bnds="easting_bnds"),
        with_attrs("u", standard_name="eastward_wind").rename(u="ua"),
        with_attrs("z", axis="Z", bounds="faces").rename(z="level", z_bnds="faces"),
        with_attrs("u", units="m s**-1"),
        with_attrs("diffusivity", units="m^2/s"),
        with_attrs("x", units="meters"),
        with_attrs("u", _FillValue=-9999.0).fillna(-9999.0),
        WIND.where(~SOLID, 0),
        WIND.assign(eddy_viscosity=WIND.diffusivity * 9),
    ],
)
def test_other_spellings_of_one_wind(wind):
    before = wind.copy(deep=True)
    np.testing.assert_array_equal(matrix_of(wind), matrix_of(WIND))
    assert wind.identical(before)


def test_eddy_viscosity_takes_the_schmidt_number():
    wind = WIND.assign(nut=(WIND.diffusivity - 1.5e-5) * 0.5).drop_vars("diffusivity")
    np.testing.assert_allclose(matrix_of(wind, schmidt=0.5), matrix_of(WIND), atol=1e-12)


def test_profiles_and_constants_fill_a_grid_without_bounds():
    speeds = np.array([1.0, 2.0, 2.5])
    full = wind_on([np.arange(5.0), np.arange(4.0), np.arange(4.0)], speeds, 0.5, 0, 0.3)
    brief = full.assign(u=("z", speeds), v=0.5, w=0, diffusivity=0.3).reset_coords(drop=True)
    np.testing.assert_array_equal(matrix_of(brief), matrix_of(full))


def test_still_cells_with_a_diffusivity_are_air_but_warned_of():
    wind = WIND.where(~SOLID, 0).assign(diffusivity=0.3)
    with pytest.warns(InputWarning, match="8 cells have no wind"):
        assert len(TransportOperator(wind).cells) == SOLID.size


def test_files(tmp_path):
    path = tmp_path / "wind.nc"
    with pytest.raises(InputError, match="no such file"):
        matrix_of(path)
    WIND.to_netcdf(path)
    np.testing.assert_array_equal(matrix_of(str(path)), matrix_of(WIND))
    path.write_text("u,v,w")
    with pytest.raises(InputError, match="NetCDF"):
        matrix_of(path)


@pytest.mark.parametrize(
    ("wind", "message"),
    [
        (np.zeros((3, 3, 3)), "Dataset or a path"),
        (WIND.drop_vars("w"), "lacks w"),
        (WIND.drop_vars("diffusivity"), "lacks diffusivity or eddy_viscosity"),
        (WIND.drop_vars("y"), "no y axis"),
        (WIND.expand_dims(time=[0, 1]), "also varies along time"),
        (WIND.assign(u=(("xu", "y", "z"), WIND.u.values)), "also varies along xu"),
        (with_attrs("diffusivity", units="J kg-1"), "convert it to m2/s"),
        (WIND.rename(x="lon"), "project the grid"),
        (with_attrs("x", units="km"), "convert it to m"),
        (with_attrs("v", units="knots"), "convert it to m/s"),
        (with_attrs("z", positive="down"), "downwards"),
        (WIND.isel(x=[0, 2, 1]), "rise or fall"),
        (WIND.isel(x=[0, 2, 4]), "no gaps"),
        (WIND.isel(z=[0]).drop_vars("z_bnds"), "one cell along z"),
        (WIND.fillna(9.97e36), "mark solid cells with NaN"),
        (WIND.fillna(np.inf), "mark solid cells with NaN"),
        (WIND.assign(diffusivity=-1.0), "negative"),
        (WIND.assign(w="up"), "real numbers"),
        (WIND.assign(u=0.0, v=0.0, w=0.0), "no wind blows"),
        (WIND * np.nan, "no wind blows"),
    ],
)
def test_bad_winds_are_refused(wind, message):
    with pytest.raises(InputError, match=message):
        TransportOperator(wind)


def test_turbulence_may_be_given_as_energy():
    plain = WIND.drop_vars("diffusivity").assign(k=0.5, epsilon=0.1)
    spelled = plain.assign(
        k=plain.k.assign_attrs(units="J kg-1"),
        epsilon=plain.epsilon.assign_attrs(units="Watts/kilogram"),
        u=plain.u.assign_attrs(units="Meters/Second"),
    )
    np.testing.assert_array_equal(matrix_of(spelled), matrix_of(plain))


def test_one_time_of_several_can_be_chosen():
    wind = xr.concat([WIND.assign(u=-WIND.u), WIND], "time", coords="minimal", compat="override")
    wind["time"] = [0.0, 60.0]
    np.testing.assert_array_equal(matrix_of(wind, time="last"), matrix_of(WIND))
    np.testing.assert_array_equal(matrix_of(wind, time=60), matrix_of(WIND))


FACES = {"x": 2.0 * np.arange(9), "y": 2.0 * np.arange(7), "z": np.array([0, 2, 4, 7, 11.0])}
MIDDLES = {name: (faces[1:] + faces[:-1]) / 2 for name, faces in FACES.items()}


def sheared(name, z, y, x):
    z, y, x = np.meshgrid(z, y, x, indexing="ij")
    parts = {"u": 2 + 0.1 * z + 0.02 * x, "v": 0.5 - 0.01 * y, "w": 0.05 - 0.01 * z}
    return parts.get(name, 0.3 + 0.02 * z)


def test_components_on_all_faces_give_the_wind_at_the_centres():
    staggered = xr.Dataset(coords=MIDDLES | {f"{name}h": faces for name, faces in FACES.items()})
    centred = wind_on(FACES.values(), 0, 0, 0, 0).transpose("z", "y", "x", ...)
    for name, across in {"u": "x", "v": "y", "w": "z", "diffusivity": ""}.items():
        dims = [axis + "h" * (axis == across) for axis in "zyx"]
        staggered[name] = dims, sheared(name, *(staggered[dim] for dim in dims))
        centred[name] = list("zyx"), sheared(name, *(MIDDLES[axis] for axis in "zyx"))
    np.testing.assert_allclose(matrix_of(staggered), matrix_of(centred), atol=1e-8)
    unlabelled = staggered.drop_vars(["xh", "yh"]).rename(xh="x_stag", yh="y_stag")
    np.testing.assert_allclose(matrix_of(unlabelled), matrix_of(centred), atol=1e-8)


@pytest.mark.parametrize("first_level", [0.0, -1.0])
@pytest.mark.parametrize("diffusivity", ["kh", 0.3])
def test_palms_layout(tmp_path, first_level, diffusivity):
    """One face a cell, a level on the ground, and fill values on a building's faces too."""
    coords = {"x": MIDDLES["x"], "xu": FACES["x"][:-1], "y": MIDDLES["y"], "yv": FACES["y"][:-1]}
    coords |= {"zu_3d": np.r_[first_level, MIDDLES["z"]], "zw_3d": FACES["z"]}
    palm = xr.Dataset(coords=coords)
    axes = {"u": "zu_3d y xu", "v": "zu_3d yv x", "w": "zw_3d y x", "kh": "zu_3d y x"}
    for name, dims in axes.items():
        z, y, x = (palm[dim] for dim in dims.split())
        # Two buildings, with a lane of one cell between them.
        solid = (z <= 0) | ((z <= 4) & (abs(y - 6) <= 2) & (abs(x - 7) <= 5) & (x != 7))
        field = xr.DataArray(sheared(name, z, y, x), (z, y, x))
        palm[name] = field.where(~solid).expand_dims(time=[3600.0])
    palm.to_netcdf(tmp_path / "palm.nc", encoding={name: {"_FillValue": -9999.0} for name in axes})
    transport = TransportOperator(tmp_path / "palm.nc", fields={"diffusivity": diffusivity})
    grid = transport.grid
    assert grid.dims == ("zu_3d", "y", "x")
    assert grid.spatial("z").bounds.tolist() == [[0, 2], [2, 4], [4, 7], [7, 11]]
    air = np.isin(np.arange(grid.size), transport.cells).reshape(grid.shape)
    assert np.argwhere(~air).tolist() == [
        [k, j, i] for k in (0, 1) for j in (2, 3) for i in (1, 2, 4, 5)
    ]
    assert transport.outflow(transport.solve(transport.point((1, 5, 1)))) == pytest.approx(1)


def test_a_diffusivity_that_may_be_subgrid_is_warned_of():
    with pytest.warns(InputWarning, match="large-eddy"):
        found = matrix_of(WIND.rename(diffusivity="kh"))
    np.testing.assert_array_equal(found, matrix_of(WIND))
