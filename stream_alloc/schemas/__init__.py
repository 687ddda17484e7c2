"""The public contract as documents that other languages' tools can read."""

from typing import Any

from stream_alloc.schemas.asyncapi import asyncapi_document
from stream_alloc.schemas.json_schema import EVENTS, event_schema, experiment_schema

__all__ = ["all_documents"]


def all_documents() -> dict[str, dict[str, Any]]:
    """Make a JSON Schema for each event by its type, then `experiment` and `asyncapi`."""
    events = {kind: event_schema(kind) for kind in EVENTS}
    return events | {"experiment": experiment_schema(), "asyncapi": asyncapi_document()}
