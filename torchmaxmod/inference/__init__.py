"""A solved problem, and what can be read from it: values, diagnostics, and whether the data contradict the shape."""
