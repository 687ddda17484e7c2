"""JSON Schema, draft 2020-12, from the models that the engine itself uses."""

from collections.abc import Iterable
from typing import Any

import msgspec
from pydantic import TypeAdapter
from pydantic.json_schema import GenerateJsonSchema, JsonSchemaValue
from pydantic_core import core_schema

from stream_alloc import events
from stream_alloc.experiment import Experiment
from stream_alloc.inputs.kinds import KINDS

EVENTS: dict[str, Any] = {
    **{name: kind.shape for name, kind in KINDS.items()},
    "assignment": events.Assignment,
    "elimination": events.Elimination,
    "control": events.ControlAction,
    "status": events.Status,
    "rejection": events.Rejection,
    "warning": events.WarningEvent,
    "heartbeat": events.Heartbeat,
}
_DIALECT = {"$schema": GenerateJsonSchema.schema_dialect}
_BOUNDS = {"le": "maximum", "lt": "exclusiveMaximum", "ge": "minimum", "gt": "exclusiveMinimum"}


class _PlainSchema(GenerateJsonSchema):
    """Writes schemas without pydantic's own titles and names for bounds."""

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False

    def generate_inner(self, schema: Any) -> JsonSchemaValue:
        # A bound that follows a validator comes out under pydantic's name, which tools ignore.
        return {_BOUNDS.get(key, key): each for key, each in super().generate_inner(schema).items()}


class _TomlSchema(_PlainSchema):
    """Writes the schema of a TOML file, which has no null: a key is given or left out."""

    def normalize_name(self, name: str) -> str:
        """Keep the name under which other schemas may refer to the `[elimination]` table."""
        return super().normalize_name(name).replace("EliminationSettings", "Elimination")

    def nullable_schema(self, schema: core_schema.NullableSchema) -> JsonSchemaValue:
        return self.generate_inner(schema["schema"])

    def default_schema(self, schema: core_schema.WithDefaultSchema) -> JsonSchemaValue:
        described = super().default_schema(schema)
        if not described.get("default") or isinstance(described["default"], dict):
            described.pop("default", None)
        return described


def event_schema(kind: str) -> dict[str, Any]:
    """Make one event's schema. It allows further fields, since a later release may add some."""
    return _DIALECT | TypeAdapter(EVENTS[kind]).json_schema(schema_generator=_PlainSchema)


def shared_schemas(ref_template: str, others: Iterable[Any] = ()) -> dict[str, Any]:
    """Make the schemas of every event, of `others`, and of their parts, by the model's name."""
    _, schemas = TypeAdapter.json_schemas(
        [(model, "validation", TypeAdapter(model)) for model in (*EVENTS.values(), *others)],
        ref_template=ref_template,
        schema_generator=_PlainSchema,
    )
    return dict(schemas["$defs"])


def output_schemas(ref_template: str, model: Any) -> dict[str, Any]:
    """Make the schemas of a `typing.TypedDict`, which pydantic cannot read on Python 3.11."""
    return msgspec.json.schema_components(
        [model], ref_template=ref_template.format(model="{name}")
    )[1]


def experiment_schema() -> dict[str, Any]:
    """Make the schema of the experiment file's keys and types.

    Only `stream-alloc check` knows whether the values fit together.
    """
    schema = Experiment.model_json_schema(schema_generator=_TomlSchema)
    # The model fills these in: a covariate's name from its heading, and an empty [outcome] so
    # that its message can name the missing deadline.
    covariate = schema["$defs"]["Covariate"]
    del covariate["properties"]["name"]
    covariate["required"].remove("name")
    schema["required"].append("outcome")
    return _DIALECT | schema
