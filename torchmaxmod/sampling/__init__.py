"""Posterior draws that have the shape. `sampler.py` picks between `averaged.py` and the paper's `truncated.py`."""
