"""The hot loops of the one model behind `find_sources` and `find_emissions`."""
