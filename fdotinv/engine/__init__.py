"""Joins a model, its readings, a prior and a solver into a reconstruction."""
