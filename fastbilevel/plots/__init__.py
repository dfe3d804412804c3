"""Pictures of a reconstruction. Not public."""
