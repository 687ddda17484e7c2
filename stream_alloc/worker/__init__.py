"""The worker process: a Faust app that hosts the stages, the batch clock and the monitoring."""
