"""Numbers, gaps, non-detects and flags."""

import pytest
from numpy import nan
from numpy.testing import assert_array_equal

from fastbilevel import InputWarning


@pytest.mark.parametrize(
    ("cell", "value", "limit"),
    [
        *((cell, 0, nan) for cell in ("ND", "n.d.", "<LOD", "< DL", "BDL", "BLOQ", "n.n.")),
        *((cell, 0, 0.001) for cell in ("<0.001", "< 1e-3", "≤0.001", "ND (<0.001)", "<1D-3")),
        *((cell, nan, nan) for cell in ("", "NaN", "NA", "n/a", "#N/A", "-", "-999", "-9999.0")),
        ("0.001 U", 0, 0.001),
        ("-9999.999", nan, nan),
        ("9.96921e36", nan, nan),
        ("\N{MINUS SIGN}0.5", -0.5, nan),
    ],
)
def test_non_detects_and_gaps(read, cell, value, limit):
    readings = read(f"conc,sensor\n{cell},A\n<7,B\n1,C\n")
    assert readings.sensors == ("A", "B", "C")
    assert_array_equal([readings.values, readings.thresholds], [[value, 0, 1], [limit, 7, nan]])


def test_laboratory_qualifiers(read):
    readings = read("sensor,result,qualifier\nA,0.2,U\nB,0.3,<\nC,4,J\nD,5,rejected\n")
    assert_array_equal(readings.values, [0, 0, 4, nan])
    assert_array_equal(readings.thresholds, [0.2, 0.3, nan, nan])


@pytest.mark.parametrize(
    ("heading", "values"),
    [("valid", [1, nan]), ("invalid", [nan, 2]), ("detected", [1, 0]), ("censored", [0, 2])],
)
def test_yes_or_no_flags(read, heading, values):
    assert_array_equal(read(f"sensor,conc,{heading}\nA,1,TRUE\nB,2,FALSE\n").values, values)


def test_flags_with_no_agreed_meaning_warn(read):
    with pytest.warns(InputWarning, match="flag = 3.*--where"):
        assert_array_equal(read("sensor,conc,flag\nA,1,0\nB,2,3\n").values, [1, 2])


def test_a_mark_that_may_group_thousands(read):
    assert read("sensor\tconc\nA\t1,234\n", decimal=",").values == [1.234]
    assert read("sensor\tconc\nA\t1,234\n", decimal=".").values == [1234]
    assert read("sensor;conc\nA;1,234\n").values == [1.234]
    assert read("sensor,conc\nA,1.234\n").values == [1.234]
    assert read("sensor;conc\nA;1.234\nB;0.5\n").values[0] == 1.234
    with pytest.warns(InputWarning, match="read as 1.234.*--decimal"):
        read("sensor;conc\nA;1.234\nB;870\n")
    with pytest.warns(InputWarning, match="read as 1234.*--decimal"):
        read("sensor\tconc\nA\t1.234\nB\t0,5\n")
