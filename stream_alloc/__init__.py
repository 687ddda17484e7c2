"""Sequential treatment allocation with delayed outcomes.

An `Experiment` defines the treatments, the outcome and the groups of subjects, called bins. An
`Engine` runs it in this process, and a `Client` talks to workers that run it on Kafka. `simulate`
tries it in a made-up `Scenario` first. The events' types are in `stream_alloc.events`, and
`stream_alloc.__version__` names the release.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from stream_alloc.client.client import Client, Rejected
    from stream_alloc.embedded import Engine
    from stream_alloc.errors import UserError
    from stream_alloc.experiment import Experiment, ExperimentError
    from stream_alloc.simulation.performance import simulate
    from stream_alloc.simulation.scenario import Scenario

    __version__: str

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
    "Client": "client.client",
    "Engine": "embedded",
    "Experiment": "experiment",
    "ExperimentError": "experiment",
    "Rejected": "client.client",
    "UserError": "errors",
    "Scenario": "simulation.scenario",
    "simulate": "simulation.performance",
}


def __getattr__(name: str) -> object:
    if name == "__version__":
        return import_module("importlib.metadata").version("stream-alloc")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
