"""Plumes and maps, written to files. Not public."""
