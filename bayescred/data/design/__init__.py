"""From rating columns to design matrices, groups and cells."""
