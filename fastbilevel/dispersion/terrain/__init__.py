"""Plumes over open terrain, from weather readings."""
