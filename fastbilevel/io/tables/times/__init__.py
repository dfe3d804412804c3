"""The times of a table: one parser, which gives `datetime64`, and windows of time."""
