"""How sure an answer is.

`robust_misfit` fits a rate in each candidate, and `posterior` weighs the candidates by those fits.
All of `sources/` stands on these two, and so does `plausible_region`, in `region`.
"""
