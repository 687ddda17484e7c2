"""The stages spread over partitions: routing, barriers and the commit order, with no I/O."""
