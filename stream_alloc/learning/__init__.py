"""The learner of `pooled` allocation. It is outside the core: only its models are in the log."""
