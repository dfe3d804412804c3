"""Arrays and their axes in NetCDF, HDF5, Zarr and NumPy files. Not public."""
