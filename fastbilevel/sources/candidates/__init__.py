"""Where a source may be.

`boxes` are lists of candidates, on the ground plan of `frame`. `places` holds all that are
searched: a grid's cells, a survey's `lattice`, or named `sites`. `response` gives their plumes.
"""
