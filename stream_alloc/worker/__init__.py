"""The worker process: a Faust app that runs the stages, the batch clock and the monitoring."""
