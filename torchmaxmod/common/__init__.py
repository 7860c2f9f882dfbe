"""Small tools that every part shares: validation, limits, caches, ranks and deadlines."""
