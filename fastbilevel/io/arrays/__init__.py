"""Arrays and their axes in NetCDF, HDF5, Zarr and NumPy files. Not public.

1. `netcdf_hdf5`, `zarr_files` and `numpy_files` each give a file's `variables`, still unread.
2. `conventions`, `axis_labels` and `cf_grid` say what their names and axes mean.
3. `lazy_ops` rearranges the values, and `streaming` sets the order in which they are read.
4. A read fetches stored numbers (`file_handles`, `zlib_chunks`) and decodes them (`packing`).
"""
