"""The experiment file, as frozen models."""

from stream_alloc.experiment.model import Experiment
from stream_alloc.experiment.reading import ExperimentError

__all__ = ["Experiment", "ExperimentError"]
