"""Monte Carlo experiments."""
