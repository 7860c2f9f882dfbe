"""ConstrainedGP: its state, its predictions, its training and its files."""
