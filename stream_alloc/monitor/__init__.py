"""The monitor: a read-only app that follows the output topics and serves a live page."""
