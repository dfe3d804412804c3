"""What a network of sensors can see."""
