"""What a heading says of its column: its role, its units, its gas or its kind of weather."""
