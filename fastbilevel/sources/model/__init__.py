"""The one model. Start in `score`, which states it.

It joins the `likelihood` of the readings, the `background` under them and the `priors`. `refit`
lowers the score for sources that stay about where they are.
"""
