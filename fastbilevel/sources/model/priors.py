"""What the model expects before it has seen a reading. The plumes' errors are in `ErrorModel`.

Costs are negative logs of probabilities.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Priors:
    # The size of the errors.
    noise_readings: float = 2.0  # the error model's noise is worth so many readings
    greatest_noise: float = 1.2  # times that noise; a worse fit is put down to the sources
    least_noise: tuple[float, float] = (0.35, 0.9)  # times it, in a plume and in clean air
    exact_noise: float = 0.003  # of readings that were simulated with the same plumes
    exact_cost: float = 3.0  # one case in twenty is taken to be such
    high_quantile: float = 0.75  # of the detections: a high reading, to which the fringe refers
    stretch_hours: float = 0.5  # errors of the weather last so long, as a flux is averaged
    block_hours: float = 3.0  # where rates may change, each such time has errors of its own size

    # The background, as shares of the level in clean air, and of a reading's noise.
    level: tuple[float, float] = (0.15, 3.0)  # from the level that is expected
    offset: tuple[float, float] = (0.05, 1.0)  # of one sensor
    drift: tuple[float, float] = (0.005, 0.3)  # of one sensor, in an hour
    shared_drift: tuple[float, float] = (0.02, 0.5)  # of all together, in an hour
    size_spread: float = 1.0  # of the logs of the last three, which the readings then settle
    clean_noise: float = 1 / 3  # of a threshold

    # The sources.
    telling_share: float = 0.1  # of the readings' squared size tells each unknown
    strong_reading: float = 3.0  # thresholds: no drift, though perhaps a spike
    own_adjustment: float = 0.25  # the share of an adjustment's variance that is one source's
    stray_share: float = 0.05  # of the readings are chances of a false source
    eddy_gain: float = 3.0  # times a stretch's correlation: what a false source gains on a reading
    further_source: float = 0.7  # each count is half as likely as the one before
    height_slope: float = 1.5  # above the usual heights, the density falls as this power
    usual_rate: float = 0.03  # of the rate that gives the highest reading from a well-seen place
    off_site: float = 3.0  # one release in twenty is at none of the sites
    off_site_credit: float = (
        0.5  # of a free place's gain, since no site is just where its outlet is
    )
    alike: float = 0.6  # the likeness of two sources' plumes from which they may be one
    split_gain: float = 0.6  # what one source gains as two, on each reading in its plume
    switch: float = 3.3  # a start, a stop or a change of rate
    switches_a_day: float = 2.0  # a source that has shown more is expected to show more
    rate_spread: float = 0.8  # of the log of a source's next rate, about those it has had


PRIORS = Priors()
