"""From a file, a mesh or an xarray object to `Plumes`. Not public.

1. `opening` asks `file_kinds` for the files and their formats; `coerce` takes objects in memory.
2. Each becomes a set of variables: through `io.arrays`, `from_xarray`, or `mesh_plumes` for what
   `vtk_files` and `openfoam` read.
3. `interpret` picks the `fields` that are plumes, gives their `axes` a use, and builds them.
4. `file_sets` joins several files, and `recipe` records how they were opened.
"""
