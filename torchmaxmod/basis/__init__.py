"""Subdivisions, grids, sums of grids, and the functions that they span."""
