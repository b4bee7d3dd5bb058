"""``vcg``: proven optima, and prices from the optimum without each winner."""
