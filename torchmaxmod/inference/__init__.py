"""The prior at the knots, its Gaussian posterior, the constrained mode, and the sampler."""
