"""Plumes from weather and from flow fields."""
