"""A PyMC model's log posterior, evaluated for batches of points."""
