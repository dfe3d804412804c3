"""Which columns are sensors, and which tell sensors apart. Where that is in doubt, it asks."""
