"""Checks and times the library on an accelerator, beside the CPU."""
