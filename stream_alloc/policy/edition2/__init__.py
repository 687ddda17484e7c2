"""Edition 2's decisions, which compare only subjects who were randomised together."""
