"""Hachemeister's regression for averages, with normal coefficients for each risk."""
