"""The file in which a result is saved."""
