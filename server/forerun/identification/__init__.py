"""Models from plant data."""
