"""Looks at the rows or at residuals. They suggest moves, and decide nothing."""
