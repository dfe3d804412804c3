"""The global best rate in each cell."""
