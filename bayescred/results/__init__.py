"""The shared result interface, premium tables and the file format."""
