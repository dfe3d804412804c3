"""Plumes among buildings, from a flow field. Not public."""
