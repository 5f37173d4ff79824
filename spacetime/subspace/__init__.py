"""A problem with few inputs or few outputs, on a spatial basis that they span."""
