"""Gas whose release changes in time, in a steady flow. Not public.

`stepping` builds up the gas from a source that is switched on. From its steps `travel` takes the
travel times to a sensor, and `forecast` takes the `cloud` of a `scenario` of releases.
"""
