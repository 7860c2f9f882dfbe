"""Posterior draws that have the shape. `sampler.py` picks the method."""
