"""The default kernel, and the kernels that GPyTorch sees."""
