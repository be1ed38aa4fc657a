"""The public factories, one to a file, and what those of counts and of amounts share."""
