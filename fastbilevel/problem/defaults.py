# FORWARD
from fastbilevel.problem.pose import default_threshold as default_threshold


def __getattr__(name: str) -> object:
    if name != "PenaltyRule":
        raise AttributeError(name)
    return __import__("fastbilevel.search.best_cell", fromlist=[name]).PenaltyRule
