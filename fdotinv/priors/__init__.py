"""Penalties on the gradient, their stiffness matrix, and its inverse."""
