"""Plumes over open terrain, from weather readings. Not public.

1. `surface_layer` and `gaussian` each turn weather into an `Air`: a plume's section by distance.
   The surface layer's comes from `similarity`.
2. `profiles` tabulates those sections, once for all readings that share a state of the air.
3. `model` evaluates the tables for sources anywhere. A search calls its `PlumeModel` directly.
4. `open_terrain` checks the user's sensors, cells and weather, and fills `Plumes` on a grid.
"""
