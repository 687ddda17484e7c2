"""Puts numbers and states into words, so that the terminal, the reports and the monitor agree."""
