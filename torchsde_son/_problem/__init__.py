"""What the user passed, checked once."""
