"""The checks that every result runs on itself."""
