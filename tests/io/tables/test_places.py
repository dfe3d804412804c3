"""Places in feet, in degrees and minutes, in projections and on maps. All are made up."""

import json
import re
import zipfile
from pathlib import Path

import numpy as np
import pyproj
import pytest
from numpy import nan
from numpy.testing import assert_allclose, assert_array_equal

from fastbilevel import InputError, InputWarning
from fastbilevel.io.tables.places import read_places, read_sites
from fastbilevel.io.tables.reading_files import read_series

FILES = Path(__file__).parent / "files"
A, B = (-103.5, 41.25), (-103.4992842, 41.25)  # B is 60 m east of A
SQUARE = [[0, 0], [10, 0], [10, 10], [0, 10]]


def offset(places):
    """Metres east and north from the first place to the second."""
    if not places.geographic:
        return places.starts[1, :2] - places.starts[0, :2]
    bearing, _, length = pyproj.Geod(ellps="WGS84").inv(*places.starts[:2, :2].ravel())
    return length * np.sin(np.radians(bearing)), length * np.cos(np.radians(bearing))


def projected(code, head="name,x,y", tail="", above=""):
    to = pyproj.Transformer.from_crs(4326, code, always_xy=True).transform
    rows = (
        "{},{:.2f},{:.2f}{}\n".format(n, *to(*at), tail) for n, at in zip("AB", (A, B), strict=True)
    )
    return f"{above}{head}\n{''.join(rows)}"


def geojson(*geometries, **more):
    features = [
        {
            "type": "Feature",
            "properties": {"name": f"S{k}"},
            "geometry": {"type": t, "coordinates": c},
        }
        for k, (t, c) in enumerate(geometries)
    ]
    return json.dumps({"type": "FeatureCollection", "features": features, **more})


def kml(*shapes):
    marks = (f"<Placemark><name>S{k}</name>{shape}</Placemark>" for k, shape in enumerate(shapes))
    return f'<kml xmlns="http://www.opengis.net/kml/2.2"><Folder>{"".join(marks)}</Folder></kml>'


@pytest.mark.parametrize(
    "name", ["us_feet.csv", "mercator.csv", "dms_colons.csv", "sensors.geojson"]
)
def test_sixty_metres_east_in_a_file(name):
    assert_allclose(offset(read_places(FILES / name)), [60, 0], atol=0.02)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (projected(3857, above="# CRS: WGS 84 / Pseudo-Mercator\n"), {}),
        (projected(3857, "name,X (EPSG:3857),Y (EPSG:3857)"), {}),
        (projected(3857, "name,x_3857,y_3857"), {}),
        (projected(3857), {"crs": 3857}),
        (projected(32613, "name,Easting,Northing,EPSG", ",32613"), {}),
        (projected(32613), {"crs": "UTM 13N"}),
        (projected(2231, "name,Easting,Northing,srid", ",EPSG:2231"), {}),
        (projected(2231, "name,Easting (ft),Northing (ft)"), {"crs": "EPSG:2231"}),
        (f"name,X,Y\nA,{A[0]},{A[1]}\nB,{B[0]},{B[1]}\n", {"crs": "EPSG:4326"}),
        ("name,x,y,units\nA,0,0,ft\nB,196.85,0,ft\n", {}),
        ("# Coordinates in US survey feet\nname,x,y\nA,0,0\nB,196.85,0\n", {}),
        ("name,Easting_ftUS,Northing_ftUS\nA,0,0\nB,196.85,0\n", {}),
        ("name,x,y\n,ft,ft\nA,0,0\nB,196.85,0\n", {}),
        ("post,E,N\nA,0,0\nB,196.85,0\n", {"columns": {"x": "E", "y": "N"}, "units": {"x": "ft"}}),
        ("name,lat,lon\nA,41 15 00 N,103 30 00 W\nB,41 15 00 N,103 29 57.423 W\n", {}),
        ("name,lat,lon\nA,N41°15.0',W103°30.0'\nB,N41°15.0',W103°29.95705'\n", {}),
        ("name,lat,lon\nA,41d15m00s,-103d30m00s\nB,41d15m00s,-103d29m57.423s\n", {}),
        ("name,lat,lon\nA,41-15-00N,103-30-00W\nB,41-15-00N,103-29-57.423W\n", {}),
        ("name,lat,NS,lon,EW\nA,41.25,N,103.5,W\nB,41.25,N,103.4992842,W\n", {}),
        (
            "name,lat_deg,lat_min,lon_deg,lon_min,lon_sec\nA,41,15,-103,30,0\nB,41,15,-103,29,57.423\n",
            {},
        ),
        (
            "name,lat,lon\nA,4115.0 N,10330.0 W\nB,4115.0 N,10329.95705 W\n",
            {"units": {"latitude": "ddmm", "longitude": "ddmm"}},
        ),
        ("WKT,name\nPOINT (0 0),A\nPOINT Z (60 0 5),B\n", {}),
    ],
)
def test_sixty_metres_east_however_it_is_written(read, text, options):
    places = read(text, read_places, **options)
    assert places.names == ["A", "B"]
    assert_allclose(offset(places), [60, 0], atol=0.03)


def test_degrees_beat_x_and_y_only_where_they_disagree(read):
    with pytest.warns(InputWarning, match="disagree.*1.33 times"):
        places = read_places(FILES / "mercator_and_degrees.csv")
    assert_allclose(offset(places), [60, 0], atol=0.02)
    for far in (B[0], round(B[0], 3), A[0]):
        text = f"name,x,y,lon,lat\nA,0,0,{A[0]},{A[1]}\nB,60,0,{far},{B[1]}\n"
        assert not read(text, read_places).geographic


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (projected(3857), "Web Mercator.*--sensors-crs"),
        (projected(32613, "name,Easting,Northing"), "Easting states no unit.*--sensors-units"),
        (projected(32613, "name,x,y,crs", ",plant grid"), "true metres.*'plant grid' is not known"),
        ("name,x (chains),y (chains)\nA,0,0\nB,3,0\n", "no known unit of length"),
        ("name,x (ft),y (ft),z\nA,0,0,6\nB,3,0,6\n", "z states no unit"),
        ("name,x,y,z\nA,0,0,roof\nB,3,0,6\n", "'roof'.*taken as gaps"),
    ],
)
def test_what_is_assumed_of_places_is_said(read, text, message):
    with pytest.warns(InputWarning) as caught:
        assert not read(text, read_places).geographic
    assert any(re.search(message, str(w.message)) for w in caught)


def test_a_projection_can_be_kept(read):
    text = projected(2231, "name,x,y,crs", ",EPSG:2231")
    assert_allclose(np.hypot(*offset(read(text, read_sites, in_metres=True))), 60, atol=0.05)
    assert not read(projected(32613, "name,x,y,crs", ",32613"), read_places, crs="local").geographic


def test_sites_from_a_map_and_without_names(tmp_path):
    with zipfile.ZipFile(tmp_path / "sites.kmz", "w") as archive:
        archive.write(FILES / "sites.kml", "doc.kml")
    for path in (FILES / "sites.kml", tmp_path / "sites.kmz"):
        sites = read_sites(path)
        assert (sites.names, sites.geographic) == (["tank", "flare", "well"], True)
        assert_array_equal(sites.starts[0], [-103.5, 41.2501, nan])
    sites = read_sites(FILES / "sites_unnamed.csv")
    assert sites.names == ["1", "2", "3"]
    assert_array_equal(sites.starts[:, :2], [[12, -20], [-15, 8], [40, 10]])


def test_heights_and_beams_on_a_map(read):
    assert read_places(FILES / "sensors.geojson").starts[0, 2] == 2.4
    point = "<Point><altitudeMode>{}</altitudeMode><coordinates>1,2,3</coordinates></Point>"
    beam = "<LineString><coordinates>1,2 4,5</coordinates></LineString>"
    places = read(
        kml(point.format("relativeToGround"), point.format("absolute"), beam), read_places
    )
    assert_array_equal(places.starts[:, 2], [3, nan, nan])
    assert_array_equal(places.ends[:, :2], [[nan, nan], [nan, nan], [4, 5]])
    text = geojson(("Point", [1, 2, 3]))
    assert read(text, read_places, columns={"z": "altitude"}).starts[0, 2] == 3


def test_a_map_s_geometry_beats_its_properties(read):
    text = geojson(("Point", A)).replace('"name"', '"lat": 1, "lon": 2, "name"')
    places = read(text, read_places)
    assert (places.geographic, *places.starts[0, :2]) == (True, *A)


def test_geojson_in_a_projection(read):
    to = pyproj.Transformer.from_crs(4326, 32613, always_xy=True).transform
    crs = {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::32613"}}
    places = read(geojson(("Point", to(*A)), ("Point", to(*B)), crs=crs), read_places)
    assert_allclose(places.starts[:, :2], [A, B], rtol=1e-9)


RING = "0,0 10,0 10,10 0,10 0,0"
POLYGON = (
    f"<outerBoundaryIs><LinearRing><coordinates>{RING}</coordinates></LinearRing></outerBoundaryIs>"
)


@pytest.mark.parametrize(
    "text",
    [
        geojson(("Polygon", [[*SQUARE, [0, 0]]]), ("Point", [20, 30])),
        geojson(("MultiPolygon", [[[*SQUARE, [0, 0]]]]), ("MultiPoint", [[20, 30]])),
        kml(f"<Polygon>{POLYGON}</Polygon>", "<Point><coordinates>20,30</coordinates></Point>"),
        'site,WKT\nS0,"POLYGON ((0 0, 10 0, 10 10, 0 10, 0 0))"\nS1,POINT (20 30)\n',
        "site,corner,x,y\nS0,1,0,0\nS0,2,10,0\nS0,3,10,10\nS0,4,0,10\nS1,,20,30\n",
        "name,x,y\nS0,0,0\nS0,10,0\nS0,10,10\nS0,0,10\nS0,0,0\nS1,20,30\n",
    ],
)
def test_an_area_beside_a_point(read, text):
    sites = read(text, read_sites)
    assert (sites.names, sites.outlines[1]) == (["S0", "S1"], None)
    assert_array_equal(sites.outlines[0], SQUARE)
    assert_array_equal(sites.starts[:, :2], [[5, 5], [20, 30]])


def test_rows_of_one_site_are_points_if_they_have_names(read):
    rows = ["P1,S,0,0", "P2,S,9,0", "P3,S,0,9"]
    assert read("\n".join(["point,site,x,y", *rows]), read_sites).names == ["P1", "P2", "P3"]
    with pytest.warns(InputWarning, match="corners of an area"):
        read("\n".join(["site,x,y", *(row[3:] for row in rows)]), read_sites)
    assert read("name,site,x,y\nThe tank,T,0,0\n", read_sites).names == ["T"]


@pytest.mark.parametrize(
    ("text", "reader", "message"),
    [
        ("site,x,y,z\n", read_sites, "no rows of sites"),
        (geojson(), read_places, "no rows of sensors"),
        (geojson(("Polygon", [SQUARE, SQUARE])), read_sites, "a hole or several parts"),
        (geojson(("MultiPolygon", [[SQUARE], [SQUARE]])), read_sites, "a hole or several parts"),
        (geojson(("LineString", SQUARE)), read_sites, "line of 4 points"),
        (geojson(("GeometryCollection", [])), read_sites, "give a point, a line or a polygon"),
        (geojson(("Polygon", [SQUARE])), read_places, "a sensor is a point or a beam"),
        (geojson(("Point", ["a", 1])), read_places, "not two numbers"),
        (geojson(("Point", [41, -103])), read_places, "swapped"),
        (geojson(("Point", [1, 2]))[:-9], read_places, "cut short"),
        (kml("<Point>"), read_places, "damaged"),
        ('<!DOCTYPE kml [<!ENTITY a "b">]>' + kml(), read_places, "entities"),
        ("x,y\n1,2\n", read_places, "no column of names.*--sensors-columns"),
        ("name,E,N\nA,1,2\n", read_sites, r"site_options=\{'columns'"),
        ("name,x,y,crs\nA,1,2,3857\nB,1,3,32613\n", read_places, "says .* but .*--sensors-crs"),
        (
            projected(2231, "name,x (m),y (m),crs", ",2231"),
            read_places,
            "projection says US survey foot but",
        ),
    ],
)
def test_refusals_name_the_cause(read, text, reader, message):
    with pytest.raises(InputError, match=message):
        read(text, reader)


@pytest.mark.parametrize(
    ("head", "name", "geographic"),
    [("x,y,z", "", False), ("sensor,x,y,z", "car,", False), ("lon,lat,height", "", True)],
)
def test_a_sensor_that_moves_keeps_each_position(read, head, name, geographic):
    rows = [f"0,{name}1,2,3,2.0", f"1,{name}2,3,4,", f"2,{name}3,4,5,2.5", f"3,{name},,,2.6"]
    series = read("\n".join([f"time,{head},CH4 (ppm)", *rows]), read_series, gas="CH4")
    assert (series.geographic, *series.moving, *series.values) == (geographic, True, 2, 2.5, 2.6)
    assert_array_equal(series.positions, [[1, 2, 3], [3, 4, 5], [nan] * 3])
    assert_array_equal(series.places.starts, [[2, 3, 4]])


@pytest.mark.parametrize(
    ("head", "row"),
    [
        ("sensor,x,y,z,x_end,y_end,z_end", "1,2,3,4,5,3"),
        ("name,x1,y1,z1,x2,y2,z2", "1,2,3,4,5,3"),
        ("name,x0,y0,z0,x1,y1,z1", "1,2,3,4,5,3"),
        ("Path,StartX,StartY,Height AGL (m),EndX,EndY", "1,2,3,4,5"),
        (
            "id,laser_x_km,laser_y_km,inlet_height_cm,reflector_x_m,reflector_y_m",
            ".001,.002,300,4,5",
        ),
    ],
)
def test_beams_among_points(read, head, row):
    point = ",".join(cell * (k < 3) for k, cell in enumerate(row.split(",")))
    places = read(f"{head}\n7,{row}\n8,{point}\n", read_places)
    assert (places.names, places.geographic) == (["7", "8"], False)
    assert_allclose([places.starts, places.ends], [[[1, 2, 3]] * 2, [[4, 5, 3], [nan] * 3]])


@pytest.mark.parametrize(
    ("head", "row"),
    [
        ("lat,lon,z", "40.5,-105.25,2"),
        ("Latitude (°N),Longitude (°W),Height (m)", "40.5,105.25,2"),
        ("latitude [degrees_north],longitude [degrees_east],height", "40.5,-105.25,2"),
        ("GPS_Lat,GPS_Long,sensor height,altitude", "40.5 N,105.25 W,2,1550"),
        ("lat_deg,lon_deg,z", "40°30'N,105°15'00''W,2"),
        ("y (deg),x (deg),z", "40.5,-105.25,2"),
    ],
)
def test_latitude_and_longitude(read, head, row):
    places = read(f"sensor,{head}\nA,{row}\n", read_places)
    assert (places.geographic, places.ends) == (True, None)
    assert_allclose(places.starts, [[-105.25, 40.5, 2]])


def test_degrees_under_x_and_y_get_a_warning(read):
    with pytest.warns(InputWarning, match="longitude and latitude"):
        read("sensor,x,y\nA,-105.1399,40.5958\nB,-105.1390,40.5950\n", read_places)
