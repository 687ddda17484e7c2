"""The three stages as deterministic state machines, and the Engine that chains them."""
