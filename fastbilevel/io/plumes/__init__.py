"""From a file, a mesh or an xarray object to `Plumes`. Not public."""
