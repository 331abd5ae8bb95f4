"""Linear algebra and optimisation. Imports neither Firedrake nor any other layer."""
