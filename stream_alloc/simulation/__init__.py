"""Trying a design in a made-up world, a whole batch at a time."""
