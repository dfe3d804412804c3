"""Gas whose release changes in time, in a steady flow: travel times and forecasts. Not public."""
