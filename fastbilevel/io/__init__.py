"""Files in and out. Not public.

Plumes are read by `plumes`, through the formats in `arrays`, and readings by `tables`. `output`
writes plumes and maps, and every write goes through `atomic`.
"""
