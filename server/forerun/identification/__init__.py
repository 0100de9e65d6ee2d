"""Models from plant data, and from other controllers' model files."""
