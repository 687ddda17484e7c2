"""TLS and SASL, read from STREAM_ALLOC_* variables so that no password is on a command line."""

import re
import ssl
from pathlib import Path
from typing import Any, Literal
from urllib.parse import urlsplit

from pydantic import SecretStr, ValidationError, field_validator
from pydantic_settings import BaseSettings, SettingsConfigDict

from stream_alloc.errors import UserError
from stream_alloc.kafka.oauth import ClientCredentials, TokenProvider, import_provider

_PREFIX = "STREAM_ALLOC_"
_OAUTH = f"{_PREFIX}SASL_OAUTH_"
_LOOPBACK = ("127.0.0.1", "::1", "localhost")


class _Security(BaseSettings):
    """The TLS and SASL settings, as the environment gives them."""

    model_config = SettingsConfigDict(env_prefix=_PREFIX, env_ignore_empty=True)

    security_protocol: Literal["PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL"] = "PLAINTEXT"
    sasl_mechanism: Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER"] = "PLAIN"
    sasl_username: str | None = None
    sasl_password: SecretStr | None = None
    sasl_oauth_token_url: str | None = None
    sasl_oauth_client_id: str | None = None
    sasl_oauth_client_secret: SecretStr | None = None
    sasl_oauth_scope: str | None = None
    sasl_oauth_audience: str | None = None
    sasl_oauth_cafile: Path | None = None
    sasl_oauth_token_provider: str | None = None
    sasl_oauth_extensions: str = ""
    ssl_cafile: Path | None = None
    ssl_certfile: Path | None = None
    ssl_keyfile: Path | None = None
    ssl_password: SecretStr | None = None

    @field_validator("security_protocol", "sasl_mechanism", mode="before")
    @classmethod
    def _any_case(cls, given: str) -> str:
        return given.strip().upper()


def security_options() -> dict[str, Any]:
    """Make the TLS and SASL keyword arguments for any aiokafka client."""
    try:
        given = _Security()
    except ValidationError as error:
        first = error.errors()[0]
        raise UserError(f"{_PREFIX}{str(first['loc'][0]).upper()}: {first['msg']}") from None
    protocol = given.security_protocol
    options: dict[str, Any] = {"security_protocol": protocol}
    if protocol.startswith("SASL") and given.sasl_mechanism == "OAUTHBEARER":
        options["sasl_mechanism"] = given.sasl_mechanism
        options["sasl_oauth_token_provider"] = _token_provider(given)
    elif given.sasl_oauth_token_url or given.sasl_oauth_token_provider:
        raise UserError(
            f"a token needs {_PREFIX}SASL_MECHANISM=OAUTHBEARER, and "
            f"{_PREFIX}SECURITY_PROTOCOL=SASL_SSL or SASL_PLAINTEXT"
        )
    elif protocol.startswith("SASL"):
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


def _token_provider(given: _Security) -> TokenProvider:
    pairs = [each.strip() for each in given.sasl_oauth_extensions.split(",") if each.strip()]
    if not all(re.fullmatch(r"[A-Za-z]+=[ -~]+", pair) for pair in pairs):
        raise UserError(f"{_OAUTH}EXTENSIONS must be NAME=VALUE, or several with commas between")
    extensions = dict(pair.split("=", 1) for pair in pairs)
    url, path = given.sasl_oauth_token_url, given.sasl_oauth_token_provider
    if path and not url:
        try:
            return import_provider(path, extensions)
        except Exception as error:  # the user's module may raise anything
            raise UserError(f"cannot load {_OAUTH}TOKEN_PROVIDER, MODULE:NAME: {error}") from None
    if url and not path:
        return TokenProvider(_client_credentials(given, url), extensions)
    raise UserError(f"OAUTHBEARER needs either {_OAUTH}TOKEN_URL or {_OAUTH}TOKEN_PROVIDER")


def _client_credentials(given: _Security, url: str) -> ClientCredentials:
    client, secret = given.sasl_oauth_client_id, given.sasl_oauth_client_secret
    if not (client and secret):
        raise UserError(f"{_OAUTH}TOKEN_URL needs {_OAUTH}CLIENT_ID and {_OAUTH}CLIENT_SECRET")
    try:
        parts = urlsplit(url)
        schemes = ("https", "http") if parts.hostname in _LOOPBACK else ("https",)
        is_valid = parts.scheme in schemes and parts.hostname and parts.port != 0
    except ValueError:
        is_valid = False
    if not is_valid:
        raise UserError(f"{_OAUTH}TOKEN_URL must be an https:// URL, since it is sent the secret")
    try:
        tls = _trusting(given.sasl_oauth_cafile)
    except OSError as error:
        raise UserError(f"cannot load {_OAUTH}CAFILE: {error}") from None
    form = {"scope": given.sasl_oauth_scope, "audience": given.sasl_oauth_audience}
    fields = {name: value for name, value in form.items() if value}
    return ClientCredentials(url, client, secret.get_secret_value(), fields, tls)


def _trusting(cafile: Path | None) -> ssl.SSLContext:
    """Verify the chain and the host name, by the same rules on every Python.

    From 3.13 the default refuses an authority that lacks a key usage, as private ones often do.
    """
    context = ssl.create_default_context(cafile=cafile)
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
    return context


def _tls(given: _Security) -> ssl.SSLContext:
    try:
        context = _trusting(given.ssl_cafile)
        if given.ssl_certfile:
            password = given.ssl_password.get_secret_value() if given.ssl_password else ""
            context.load_cert_chain(given.ssl_certfile, given.ssl_keyfile, password)
    except OSError as error:
        raise UserError(f"cannot load the files that {_PREFIX}SSL_* name: {error}") from None
    return context
