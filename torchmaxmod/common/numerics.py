"""Sizes and tolerances that several parts share. None of them is meant to change a result by more than rounding."""

CHUNK_ENTRIES = 1 << 20  # Temporaries of this size stay in cache.
SMALL_TENSOR = 256  # Up to this many entries, the number of operations costs more than their arithmetic.
SHORT_AXIS = 32  # Axes up to this many knots are padded to one length and worked out together.
NEGLIGIBLE = 1e-11  # A length that shrinks to this share of itself is taken to be rounding.
MOST_ITERATIONS = 300  # Of any iterative solve. Each has a test of convergence that ends it far sooner.
TRIES = 4  # How often a step that failed is tried again, shorter or with more constraints.
LONGEST_STEP = 2.0  # Of Newton's method in a logarithm or a logit, whose curvature changes by a factor e for each unit.
ROUGH_DRAWS = 64  # This many draws give a share or a spread to about a tenth of itself.
PROBES = 512  # This many well-spread points give a mean over the domain to a few hundredths of the values' sd.
