"""`find_sources`, `find_emissions` and `detection_limit`: summaries of one model.

A call goes through four steps.

1. `arguments` checks the input, and builds the model. `candidates/` says where a source may be.
2. `model/` scores a fit: the background, the sources and their rates.
3. `search/` lowers that score. The `follower` fits rates, `scan` samples places, and a leader
   (`steady` or `in_time`) adds, moves and removes sources.
4. `summary` turns the fit into regions and intervals, and `notes` into reasons for care.

`spells/` takes the same steps for plumes that know time.
"""
