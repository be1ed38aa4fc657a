"""A PyMC model's log posterior, evaluated for batches of points, and the search for its modes."""
