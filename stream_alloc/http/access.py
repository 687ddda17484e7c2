"""Who may do what: tokens, roles, and requests that another site makes through a browser."""

import hmac
from collections.abc import Mapping
from typing import get_args

from aiohttp import web

from stream_alloc.errors import UserError
from stream_alloc.http.backend import Problem
from stream_alloc.http.shapes import Role
from stream_alloc.monitor.guard import (
    BASIC_CHALLENGE,
    TOKEN_ADVICE,
    checked_token,
    comes_by_loopback_name,
    is_loopback,
    offered_token,
)

ROLES: tuple[Role, ...] = get_args(Role)


def variable_of(role: Role) -> str:
    return f"STREAM_ALLOC_{role.upper()}_TOKEN"


class Access:
    """Decides which roles a request has.

    With no token set, whoever is on this machine has every role. With any, each needs its own.
    """

    def __init__(self, host: str, environment: Mapping[str, str]) -> None:
        self._tokens = {
            role: token
            for role in ROLES
            if (token := checked_token(variable_of(role), environment.get(variable_of(role))))
        }
        if not self._tokens and not is_loopback(host):
            names = ", ".join(map(variable_of, ROLES))
            raise UserError(
                f"serving on {host!r} needs a token for each role that is used, in {names}: "
                + TOKEN_ADVICE
            )
        if len(set(self._tokens.values())) < len(self._tokens):
            raise UserError(
                f"two roles have the same token, and each needs its own: {TOKEN_ADVICE}"
            )
        self.is_open = not self._tokens
        self.closed_roles = [role for role in ROLES if self._tokens and role not in self._tokens]

    def roles_of(self, request: web.BaseRequest) -> tuple[Role, ...]:
        headers = request.headers
        if self.is_open:
            if not comes_by_loopback_name(headers.get("Host", "")):
                raise Problem(403, "ask for this server as localhost, or set tokens")
            return ROLES
        authorization = headers.get("Authorization", "")
        offered = offered_token(authorization or f"Bearer {headers.get('X-API-Key', '')}")
        roles = tuple(
            role for role, token in self._tokens.items() if hmac.compare_digest(offered, token)
        )
        # A browser sends a password again by itself, so one can only be used to read.
        return () if authorization[:5].lower() == "basic" and roles != ("monitor",) else roles

    def check(self, request: web.BaseRequest, needed: Role | None, *, is_page: bool) -> None:
        """Refuse a request that lacks the role. `needed` is None where any role will do."""
        roles = self.roles_of(request)
        if needed in roles or (roles and needed is None):
            return
        whose = "a role's token" if needed is None else f"the {needed} token"
        if roles:
            raise Problem(403, f"this needs {whose}, and was given the {roles[0]} token")
        raise Problem(
            401,
            f"give {whose} as " + ("the password" if is_page else "a bearer token"),
            {"WWW-Authenticate": BASIC_CHALLENGE if is_page else 'Bearer realm="stream-alloc"'},
        )


def refuse_other_origins(request: web.BaseRequest) -> None:
    """Refuse what another site's page sends. Browsers name the origin, and programs do not."""
    headers = request.headers
    site, origin = headers.get("Sec-Fetch-Site"), headers.get("Origin")
    # The browser's own verdict comes first, since a proxy may have rewritten the host.
    if site is not None:
        is_foreign = site != "same-origin"
    else:
        is_foreign = origin is not None and origin.partition("://")[2] != headers.get("Host")
    if is_foreign:
        raise Problem(403, "a page from another origin may not send events")
    # An old browser names no origin for a form, and only these two can carry JSON.
    if headers.get("Content-Type", "").lower().startswith(("text/plain", "multipart/")):
        raise Problem(415, "send the body as application/json")
