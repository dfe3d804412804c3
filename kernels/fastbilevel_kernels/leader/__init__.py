"""The search for the best cell."""
