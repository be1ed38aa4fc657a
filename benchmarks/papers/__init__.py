"""The simulation studies of the papers that the models come from."""
