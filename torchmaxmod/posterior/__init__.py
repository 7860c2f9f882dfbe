"""The posterior of the coefficients at given hyperparameters: without constraints, and its mode within them."""
