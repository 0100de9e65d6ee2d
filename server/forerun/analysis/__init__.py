"""Reviews of a controller, and design of process and controller together."""
