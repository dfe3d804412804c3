"""Plumes and maps, written to files. Not public.

`plume_output`, `map_output` and `region_output` say what goes into a file. `grid_variables`
describes its grid, and `netcdf_output` and `vtk_output` write it a box at a time.
"""
