"""What a network of sensors can see. Not public.

`coverage` maps the least rate that a network detects, and `placement` chooses a network:

1. `survey_winds`: for a survey, the candidates' plumes under its typical winds.
2. `sightings`: which candidates see which cells, in each wind.
3. `best_cover`: the few candidates that see the most.
"""
