"""Least-distance problems, `min |z|²/2` subject to `Gz >= h`. Nothing here knows of GPs."""
