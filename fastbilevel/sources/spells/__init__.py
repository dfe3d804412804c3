"""Finite releases, from plumes that know time: by travel times, or by components of release.

A spell is a place with a start and an end. It has a column of readings as a steady source has, so
the model, the follower and the posterior of `find_sources` serve for it.

1. `arguments` puts the times on a `clock` of ticks, and reads the plumes as `responses`.
2. `model` scores spells, which are boxes with `windows`. `series_model` and `component_model` add
   the errors of each kind of plume.
3. `search` times the cells of a `shortlist`, and `result` reports the fit.
"""
