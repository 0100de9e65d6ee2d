"""Linear dynamics."""
