"""The search applied to a model: all at once, or a round at a time."""
