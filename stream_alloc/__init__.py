"""Sequential treatment allocation with delayed outcomes."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from stream_alloc.engine.embedded import Engine
    from stream_alloc.errors import UserError
    from stream_alloc.experiment import Experiment, ExperimentError
    from stream_alloc.kafka.client import Client, Rejected
    from stream_alloc.study.scenario import Scenario
    from stream_alloc.study.simulation import simulate

__all__ = [
    "Client",
    "Engine",
    "Experiment",
    "ExperimentError",
    "Rejected",
    "Scenario",
    "UserError",
    "simulate",
]

# Imported on first use, so that a command loads only what it needs.
_HOMES = {
    "Client": "kafka.client",
    "Engine": "engine.embedded",
    "Experiment": "experiment",
    "ExperimentError": "experiment",
    "Rejected": "kafka.client",
    "UserError": "errors",
    "Scenario": "study.scenario",
    "simulate": "study.simulation",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
