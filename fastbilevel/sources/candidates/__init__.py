"""Where a source may be: cells, sites and their plumes."""
