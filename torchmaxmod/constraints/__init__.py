"""From what users know of the shape to linear rows on the coefficients."""
