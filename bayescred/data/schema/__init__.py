"""All that is learnt from a table before fitting, and how such things are kept in files."""
