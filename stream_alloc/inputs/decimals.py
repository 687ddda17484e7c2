"""A database's exact numbers, which Kafka Connect and Debezium write as base64 by default."""

import base64
from collections.abc import Iterator, Mapping
from typing import Any

ADVICE = (
    "it looks like a decimal in base64, whose scale only a schema gives: set the connector's "
    "`decimal.handling.mode` to `string` or `double`"
)
_DECIMAL = "org.apache.kafka.connect.data.Decimal"
_MOST_BYTES = 64
_LARGEST_SCALE = 100
_LONGEST_NUMERIC_ID = 12  # in base64. Longer text is more likely a binary id, such as a UUID.


def with_decimals(value: Any, schema: object) -> Any:
    """Replace with a number each decimal in a payload that Kafka Connect's schema describes."""
    if not isinstance(schema, dict):
        return value
    if schema.get("name") == _DECIMAL and isinstance(parameters := schema.get("parameters"), dict):
        return _number(value, parameters.get("scale"), otherwise=value)
    if isinstance(value, dict) and isinstance(fields := schema.get("fields"), list):
        schemas = {str(each.get("field")): each for each in fields if isinstance(each, dict)}
        return {name: with_decimals(each, schemas.get(name)) for name, each in value.items()}
    return value


def with_scaled_decimals(row: Mapping[str, Any]) -> dict[str, Any]:
    """Replace with a number each decimal that Debezium wrote together with its own scale."""
    return {
        name: _number(each["value"], each["scale"], otherwise=each)
        if isinstance(each, dict) and each.keys() == {"scale", "value"}
        else each
        for name, each in row.items()
    }


def undecoded_in(row: Mapping[str, Any]) -> Iterator[str]:
    """Yield the texts in a row that could be decimals."""
    return (each for each in row.values() if isinstance(each, str) and _decoded(each))


def is_undecoded_id(subject: object) -> bool:
    """Say whether an id is surely a decimal. Without base64's padding, it could be a real one."""
    if not isinstance(subject, str) or len(subject) > _LONGEST_NUMERIC_ID:
        return False
    return subject.endswith("=") and bool(_decoded(subject))


def _number(encoded: object, scale: object, *, otherwise: Any) -> Any:
    digits = _decoded(encoded)
    try:
        places = int(str(scale))
    except ValueError:
        return otherwise
    if not digits or abs(places) > _LARGEST_SCALE:
        return otherwise
    unscaled = int.from_bytes(digits, "big", signed=True)
    if places <= 0:
        return unscaled * 10**-places
    whole, fraction = divmod(unscaled, 10**places)
    return unscaled / 10**places if fraction else whole  # a whole id keeps every digit


def _decoded(encoded: object) -> bytes | None:
    if not isinstance(encoded, str) or len(encoded) > 2 * _MOST_BYTES:
        return None
    try:
        return base64.b64decode(encoded, validate=True)
    except ValueError:
        return None
