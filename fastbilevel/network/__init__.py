"""What a network of sensors can see. Not public."""
