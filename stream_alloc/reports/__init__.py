"""Explains results in plain words and pictures, in a terminal or on one page that works offline."""
