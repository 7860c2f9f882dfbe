"""The search. Start at `loop.py`, which is the algorithm, and `policy.py`, which lists its moves."""
