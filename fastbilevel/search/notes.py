# FORWARD
from fastbilevel.problem.search_limits import edge_notes as edge_notes
