"""Plumes, readings and grids, as they are given. Not public.

`Plumes` holds values, in memory or `lazy`, on a `Grid` of named coordinates. `Readings` holds one
number a sensor, and `matching` pairs the two where their names differ. `CellGeometry` derives from
a grid all that it does not state: faces, sizes and shapes. `earth` turns degrees into metres.
"""
