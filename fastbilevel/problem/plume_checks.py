# FORWARD
from fastbilevel.problem.blocks import Extremes as Extremes
from fastbilevel.problem.blocks import warn_of_undershoot as warn_of_undershoot
