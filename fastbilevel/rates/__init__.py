"""The follower in one cell, or for a user's matrix, with one rate or several. Not public.

1. `cell` holds the problem, and gives the misfit's terms at any rates (Theorem 1).
2. `minima` finds its local minima; for several rates, with the descents of `several`.
3. `runaway` and `diagnostics` say how far to trust the best one.
4. `solve` and `convexity` are the public functions.
"""
