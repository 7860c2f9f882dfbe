"""The kernel, the mean and the noise as one value, and their training by marginal likelihood."""
