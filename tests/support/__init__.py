"""Books and checks that several test files use."""
