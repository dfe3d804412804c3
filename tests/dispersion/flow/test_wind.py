import numpy as np
import pytest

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
        (WIND.assign(u=WIND.u.reset_coords(drop=True).rename(x="xu")), "also varies along xu"),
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
