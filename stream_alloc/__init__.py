"""Sequential treatment allocation with delayed outcomes."""
