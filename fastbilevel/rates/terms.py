# FORWARD
from fastbilevel.rates.cell import Terms as Terms
