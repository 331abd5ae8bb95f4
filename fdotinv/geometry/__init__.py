"""Meshes, vertex order, optodes, electrodes, standard shapes and transfers."""
