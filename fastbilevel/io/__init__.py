"""Files in and out. Not public."""
