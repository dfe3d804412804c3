"""`find_sources` and `find_releases`. Private: import the public names from `fastbilevel`."""
