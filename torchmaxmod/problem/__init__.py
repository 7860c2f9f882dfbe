"""From the user's table to the frozen `Problem` that the search and inference see."""
