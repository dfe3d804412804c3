"""A source with a size: plumes averaged over a horizontal disc. Not public.

`average` computes the means as the plumes are read. It takes the sums by area from `rectilinear`,
or on any other grid from `scattered`.
"""
