"""The Gaussian process on a given basis: its posterior, its mode within the shape, and its training."""
