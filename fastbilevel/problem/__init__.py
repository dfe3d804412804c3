"""Plumes, readings and options, checked and cut into blocks for a solver. Not public."""
