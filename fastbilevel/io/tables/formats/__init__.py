"""From each kind of file to a `Table`, and the records of the formats that are known by name."""
