"""An experiment's record: the embedded journal, and what a replay of any log tells."""
