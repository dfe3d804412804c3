"""Plumes, readings and options, checked and cut into blocks for a solver. Not public.

1. `pose` pairs readings with plumes and settles thresholds and units, which gives a `Problem`.
2. On its way, `selection` narrows the cells (`ground` finds the floor), and `totals` turns a rate
   per area or volume into a release.
3. `blocks` hands the selected cells to a kernel, and checks the plumes' values as they pass.
4. Afterwards `search_limits` and `error_model` judge an answer, and `detached` lets it be pickled.
"""
