"""Finite releases, from plumes that know time: by travel times, or by components of release.

A spell is a place with a start and an end. It has a column of readings as a steady source has, so
the model, the follower and the posterior of `find_sources` serve for it.
"""
