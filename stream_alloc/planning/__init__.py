"""How many subjects a decision will take, and what it will cost."""
