"""One PyMC factory per file, and their priors."""
