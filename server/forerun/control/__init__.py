"""The controller, free of I/O: one module for each step of the cycle."""
