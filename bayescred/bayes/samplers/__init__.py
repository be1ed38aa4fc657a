"""Samplers that know only a log density, behind the one interface in `interface`."""
