# FORWARD
from fastbilevel.rates.convexity import derivatives as derivatives
