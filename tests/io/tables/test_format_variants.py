"""Declared formats, as other instruments and exports write them. All made up."""

import pytest
from numpy.testing import assert_allclose

from fastbilevel import InputError, InputWarning
from tests.support.instrument_logs import icartt, lgr, licor


def hourly(head, *rows):
    return f"TIMESTAMP,{head}\n" + "".join(f"2022-01-01 0{k}:00,{r}\n" for k, r in enumerate(rows))


@pytest.mark.parametrize(
    "text",
    [
        hourly("Flag,NbPoints,Stdev,ch4", "U,18,0.2,2010", "U,18,0.2,2030", "N,18,0.2,9000"),
        hourly("ch4,Flag", "2010,U", "2030,O", "9000,K"),
    ],
)
def test_icos_flags_without_their_header(read, text):
    readings = read(text)
    assert (*readings.values, readings.thresholds) == (2020, None)


def test_the_flag_u_alone_may_mean_either(read):
    with pytest.warns(InputWarning, match="U is taken as a non-detect.*ICOS"):
        read(hourly("ch4,Flag", "2010,U", "2030,U"))
    assert_allclose(read(hourly("ch4,Flag", "0.1,U", "4,")).values, [2])


def test_icartt_variables_that_are_no_gas(read):
    variables = ["Cloud_cover, %", "A1, ppbv", "A1_1sigma, ppbv", "A2, parts per billion"]
    readings = read(icartt([[55, 2, 0.1, 5], [56, 4, 0.1, 7]], variables))
    assert (readings.sensors, *readings.values) == (("A1", "A2"), 3, 6)


def test_an_icartt_gas_in_an_unknown_unit_is_not_dropped(read):
    with pytest.raises(InputError, match="ug sm-3 cannot be converted"):
        read(icartt([[2, 5]], ["A1, ug m-3", "A2, ug sm-3"]))


def test_an_icartt_limit_with_a_remark(read):
    readings = read(icartt([[-8888], [4]], ["A, ppbv"], LLOD_VALUE="0.2 ppbv (3 sigma)"))
    assert (*readings.values, *readings.thresholds) == (2, 0.2)


def test_declared_formats_pool_no_places_in_silence(read):
    text = icartt([[1, 1900], [2, 2000]] * 2, ["Site_Number, none", "CH4, ppbv"])
    with pytest.warns(InputWarning, match="Site_Number = 1, 2 are averaged"):
        read(text)
    assert_allclose(read(text, sensor_column="Site_Number").values, [1900, 2000])
    text = licor(*[(0, 2000)] * 4).replace('""', "north", 2).replace('""', "south")
    with pytest.warns(InputWarning, match="REMARK = north, south are averaged"):
        read(text, column="CH4")


def test_an_li_7700_beside_an_li_7500_spoils_only_methane(read):
    text = (
        "DATAH\tDiagnostic Value\tDate\tTime\tCO2 (umol/mol)\tCH4 (umol/mol)\t"
        "CH4 Diagnostic Value\n"
        "DATA\t255\t2024-05-01\t10:00:00:000\t410\t2\t15\n"
        "DATA\t255\t2024-05-01\t10:00:00:100\t420\t40\t16399\n"
    )
    assert_allclose([*read(text, column="CH4").values, *read(text, column="CO2").values], [2, 415])


def test_an_lgr_log_without_brackets(read):
    text = lgr((1, 2.0), (1, 4.0)).replace("[", "").replace("]", "")
    assert_allclose(read(text, column="CH4d_ppm").values, [3])
