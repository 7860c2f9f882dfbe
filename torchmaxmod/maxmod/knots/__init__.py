"""Where knots may go, and how many of them a kernel asks for."""
