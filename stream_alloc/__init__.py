"""Sequential treatment allocation with delayed outcomes."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from stream_alloc.engine.embedded import Engine
    from stream_alloc.experiment import Experiment, ExperimentError
    from stream_alloc.study.scenario import Scenario
    from stream_alloc.study.simulation import simulate

__all__ = ["Engine", "Experiment", "ExperimentError", "Scenario", "simulate"]

# Imported on first use, so that a command loads only what it needs.
_HOMES = {
    "Engine": "engine.embedded",
    "Experiment": "experiment",
    "ExperimentError": "experiment",
    "Scenario": "study.scenario",
    "simulate": "study.simulation",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
