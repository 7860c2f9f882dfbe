"""The moves of the search, one file each. `base.py` says what a move is."""
