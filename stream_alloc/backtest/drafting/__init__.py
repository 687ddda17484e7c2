"""Drafting an experiment file from a table, as `init --from` does."""
