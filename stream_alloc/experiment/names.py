"""The name by which servers that many teams share know an experiment."""

from stream_alloc.experiment.model import Experiment


def full_name(experiment: Experiment) -> str:
    """Join the prefix to the name. Every topic, consumer group and Redis key begins with this."""
    return (experiment.prefix or "") + experiment.name
