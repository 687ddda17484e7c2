"""Trying a design on the table of a finished trial, as the `replay` command does."""
