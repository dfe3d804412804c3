"""Pictures of results. Not public.

Start in `report`, whose `plot` picks the module that draws each kind of result: `reconstruction`,
`sources`, `emissions`, `detection`, `cloud`, `placement` or `survey`. A map is made in this order:

1. `projection` turns a grid's cells into pixels, and `buildings` finds the solid ones.
2. `base_map` draws the axes, the buildings and the sensors, with `name_placing` and `style`.
3. The picture adds its layers. `source_plan` has those of found sources, and `views` and
   `draw_view` those of a reconstruction.
"""
