"""From coefficients to values: within the domain, past it, and where an input is missing."""
