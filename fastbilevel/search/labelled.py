# FORWARD
from fastbilevel.search.formatting import labelled as labelled
