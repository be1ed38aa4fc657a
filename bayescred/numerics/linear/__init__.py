"""Matrices with a structure that makes them cheap."""
