"""Records with no leak, to which one is added through plumes that no library code makes.

The plumes are Briggs's for open country, minute by minute: class C by day and D by night, or class
C along a beam. Each minute's value scatters by 30%.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

import fastbilevel as fb
from tests.support import fans
from tests.support.datasets import data_path
from tests.support.surveys import simulate, wander

SITES = {"tank": (3, -1, 4.5), "west": (-35, 16, 2.0), "east": (41, -17, 2.0), "pit": (5, 30, 0.5)}
FAN_SITES = {"near": (0, 20, 0.5), "left": (-35, 45, 0.5), "right": (30, 60, 0.5)}
_ALONG = (np.arange(60) + 0.5) / 60
_PRESSURE = 101_325


@dataclass(frozen=True)
class Record:
    """Three tables, with readings in ppm once a minute, and the sites at which it may leak."""

    readings: pd.DataFrame
    weather: pd.DataFrame
    sensors: pd.DataFrame
    sites: dict
    options: dict = field(default_factory=dict)

    def survey(self):
        return fb.read_survey(self.readings, self.weather, self.sensors, gas="CH4", **self.options)

    def with_leak(self, place, rate, span=None, seed=0):
        """`rate` is in g/s, and `span` a start and an end."""
        rng = np.random.default_rng(seed)
        weather = self.weather
        on = weather.time.between(*span, inclusive="left").to_numpy() if span else 1.0
        thinner = _PRESSURE / self.options.get("pressure", _PRESSURE)
        readings = self.readings.copy()
        for sensor in self.sensors.itertuples():
            gas = rate * on * thinner * np.nan_to_num(_plume_at(sensor, place, weather))
            readings[sensor.sensor] += gas * rng.lognormal(-0.045, 0.3, len(gas))
        return replace(self, readings=readings)


def _plume_at(sensor, place, weather):
    wind_from = weather.wind_from.to_numpy()
    speed = weather.wind_speed.to_numpy().clip(0.5)
    if hasattr(sensor, "x_end"):
        x = sensor.x + (sensor.x_end - sensor.x) * _ALONG
        y = sensor.y + (sensor.y_end - sensor.y) * _ALONG
        return fans.plume(place, x, y, sensor.z, wind_from, speed).mean(axis=1)
    angle = np.radians(wind_from)
    east = sensor.x - place[0]
    north = sensor.y - place[1]
    along = -east * np.sin(angle) - north * np.cos(angle)
    across = east * np.cos(angle) - north * np.sin(angle)
    reach = np.maximum(along, 1)
    day = weather.time.dt.hour.between(8, 17).to_numpy()
    wide = np.where(day, 0.11, 0.08) * reach / np.sqrt(1 + 1e-4 * reach) + 0.5
    deep = np.where(day, 0.08 / np.sqrt(1 + 2e-4 * reach), 0.06 / np.sqrt(1 + 1.5e-3 * reach))
    deep = deep * reach + 0.5
    vertical = sum(np.exp(-0.5 * ((sensor.z + sign * place[2]) / deep) ** 2) for sign in (-1, 1))
    shape = np.exp(-0.5 * (across / wide) ** 2) * vertical * (along > 1)
    return shape / (2 * np.pi * wide * deep * speed) / fans.PPM


def ring(hours, seed):
    """Eight points 60 m from the middle, in simulated wind, with backgrounds that drift."""
    readings, weather, sensors = simulate(hours, rate=0.0, seed=seed).tables
    shift = pd.Timedelta(hours=7 * seed % 24)
    tables = (table.assign(time=table.time + shift) for table in (readings, weather))
    return Record(*tables, sensors, SITES)


def fan(seed, steady=False):
    """Seven beams for 90 minutes. A `steady` wind keeps some of them in any plume throughout."""
    (readings, weather, sensors), _ = fans.fan(0, seed)
    rng = np.random.default_rng(seed)
    if steady:
        wind_from = rng.uniform(0, 360) + wander(rng, len(weather), 5.0, 4)
        weather = weather.assign(wind_from=wind_from % 360)
    return Record(readings, weather, sensors, FAN_SITES)


def metec(start, end):
    """Real readings and wind, from METEC's week."""
    tables = []
    for name in ("readings", "weather"):
        table = pd.read_csv(data_path("metec_2022", f"{name}.csv"), parse_dates=["time"])
        tables.append(table[table.time.between(start, end, inclusive="left")])
    sensors, sites = (
        pd.read_csv(data_path("metec_2022", f"{n}.csv")) for n in ("sensors", "sites")
    )
    places = {row.site: (row.x, row.y, row.z) for row in sites.itertuples()}
    tables = [table.reset_index(drop=True) for table in tables]
    return Record(*tables, sensors, places, {"pressure": 84_500})


def metec_gaps():
    """The spans of two hours or more with no logged release, but for 11 May, which has one."""
    rows = pd.read_csv(data_path("metec_2022", "releases.csv"), parse_dates=["start", "end"])
    margin = pd.Timedelta("10min")
    spans = zip(rows.end[:-1] + margin, rows.start[1:] - margin, strict=True)
    return [
        (start, end)
        for start, end in spans
        if end - start >= pd.Timedelta("2h") and not start < pd.Timestamp("2022-05-11 06:00") < end
    ]


@dataclass(frozen=True)
class Leak:
    """One to be added to a record, and then to be looked for with `search`."""

    record: Record
    search: object
    sites: dict | None
    place: tuple
    rate: float
    span: tuple | None
    seed: int
    known: tuple = ()  # the sources that the record holds already

    def is_found(self, share=1.0):
        """Whether that share of it makes the search report its site, or one more source.

        Without sites it may take the place of a faint false source, and is then far nearer.
        """
        survey = self.record.with_leak(self.place, share * self.rate, self.span, self.seed).survey()
        found = _reported(self.search(survey, sites=self.sites))
        if len(found) > len(self.known):
            return True
        if self.sites:
            return any(source.site and self.sites[source.site] == self.place for source in found)
        return self._distance_to(found) < self._distance_to(self.known) / 4

    def _distance_to(self, sources):
        places = [(source.location["x"], source.location["y"]) for source in sources]
        return min((math.dist(place, self.place[:2]) for place in places), default=math.inf)


def leak_at_the_limit(record, seed, with_sites=True, duration=None):
    """At a random place among the better half of the map, or at a site that has a limit.

    None if there is no such place. Sites that leak already are passed over.
    """
    rng = np.random.default_rng(seed)
    sites = record.sites if with_sites else None
    survey = record.survey()
    limits = fb.detection_limit(survey, sites, duration=duration)
    places, rates = _places_and_rates(limits, sites)
    known = ()
    if any("already holds" in note for note in limits.notes):
        known = _reported(fb.find_emissions(survey, sites=sites))
    fair = (
        ~limits.rate.index.isin([source.site for source in known])
        if sites
        else rates <= np.median(rates)
    )
    fair &= np.isfinite(rates)
    if not fair.any():
        return None
    k = rng.choice(np.flatnonzero(fair))
    span = None
    if duration:
        times = record.weather.time
        start = times[0] + rng.random() * (times.max() - times[0] - pd.Timedelta(duration))
        span = (start, start + pd.Timedelta(duration))
    return Leak(record, fb.find_emissions, sites, places[k], rates[k], span, seed, known)


def leak_at_the_detectable_rate(record, seed, with_sites=True):
    """At the hardest place of which `find_sources` says that it would have been seen, or None."""
    sites = record.sites if with_sites else None
    survey = record.survey()
    nothing = fb.find_sources(survey, sites=sites)
    if _reported(nothing) or np.isinf(nothing.detectable_rate):
        return None
    places, rates = _places_and_rates(fb.detection_limit(survey, sites), sites)
    k = np.abs(np.log(rates / nothing.detectable_rate)).argmin()
    return Leak(record, fb.find_sources, sites, places[k], nothing.detectable_rate, None, seed)


def _reported(found):
    return (*found.sources, *found.elsewhere)


def _places_and_rates(limits, sites):
    if sites:
        return [sites[name] for name in limits.rate.index], limits.rate.to_numpy()
    places = [(x, y, limits.height) for y in limits.rate.index for x in limits.rate.columns]
    return places, limits.rate.to_numpy().ravel()
