"""The robust fit behind `find_sources`."""
