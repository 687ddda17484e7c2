"""Trying a design before anyone is treated."""
