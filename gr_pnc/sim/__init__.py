"""Monte Carlo runs, rate design and limits."""
