"""TLS and SASL, read from STREAM_ALLOC_* variables so that no password is on a command line."""

import ssl
from pathlib import Path
from typing import Any, Literal

from pydantic import SecretStr, ValidationError, field_validator
from pydantic_settings import BaseSettings, SettingsConfigDict

from stream_alloc.errors import UserError

_PREFIX = "STREAM_ALLOC_"


class _Security(BaseSettings):
    model_config = SettingsConfigDict(env_prefix=_PREFIX, env_ignore_empty=True)

    security_protocol: Literal["PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL"] = "PLAINTEXT"
    sasl_mechanism: Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"] = "PLAIN"
    sasl_username: str | None = None
    sasl_password: SecretStr | None = None
    ssl_cafile: Path | None = None
    ssl_certfile: Path | None = None
    ssl_keyfile: Path | None = None
    ssl_password: SecretStr | None = None

    @field_validator("security_protocol", "sasl_mechanism", mode="before")
    @classmethod
    def _any_case(cls, given: str) -> str:
        return given.strip().upper()


def security_options() -> dict[str, Any]:
    """Keyword arguments for any aiokafka client."""
    try:
        given = _Security()
    except ValidationError as error:
        first = error.errors()[0]
        raise UserError(f"{_PREFIX}{str(first['loc'][0]).upper()}: {first['msg']}") from None
    protocol = given.security_protocol
    options: dict[str, Any] = {"security_protocol": protocol}
    if protocol.startswith("SASL"):
        if not (given.sasl_username and given.sasl_password):
            raise UserError(f"{protocol} needs {_PREFIX}SASL_USERNAME and {_PREFIX}SASL_PASSWORD")
        options["sasl_mechanism"] = given.sasl_mechanism
        options["sasl_plain_username"] = given.sasl_username
        options["sasl_plain_password"] = given.sasl_password.get_secret_value()
    elif given.sasl_username:
        raise UserError(f"a user name needs {_PREFIX}SECURITY_PROTOCOL=SASL_SSL or SASL_PLAINTEXT")
    if protocol.endswith("SSL"):
        options["ssl_context"] = _tls(given)
    elif given.ssl_cafile or given.ssl_certfile:
        raise UserError(f"a certificate needs {_PREFIX}SECURITY_PROTOCOL=SSL or SASL_SSL")
    return options


def _tls(given: _Security) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=given.ssl_cafile)
        if given.ssl_certfile:
            password = given.ssl_password.get_secret_value() if given.ssl_password else ""
            context.load_cert_chain(given.ssl_certfile, given.ssl_keyfile, password)
    except OSError as error:
        raise UserError(f"cannot load the files that {_PREFIX}SSL_* name: {error}") from None
    return context
