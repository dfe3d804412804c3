"""Plumes over open terrain, from weather readings. Not public."""
