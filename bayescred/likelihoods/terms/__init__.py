"""The log rate as a sum of terms, with a file for each kind of term."""
