"""The reporter: it follows an experiment's log outside the stages, and works out the results."""
