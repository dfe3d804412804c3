"""Plumes, readings and grids, as they are given. Not public."""
