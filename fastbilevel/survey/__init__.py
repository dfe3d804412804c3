"""From logger files and a weather mast to readings above the background, and their plumes.

Start in `survey`. Its `read_survey` opens the three tables, and `record.make_record` takes them
through these steps, in this order:

1. `gases`: the readings' unit, and how it becomes g/m3.
2. `periods`: one clock for the readings and the weather.
3. `layout`: where the sensors stand or move, in metres.
4. `faults`: the samples of dead or frozen instruments are left out.
5. `periods` again: a mean for each sensor and period.
6. `weather`: each period's wind and turbulence.
7. `background`: each sensor's background and noise.

A `Survey` is some periods of that record. It gives a search its `timed_readings`, and their plumes:
from a model of `dispersion.terrain`, or among buildings from `flow_plumes`.
"""
