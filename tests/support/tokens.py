"""An OIDC token server on loopback, with TLS. It signs its tokens with a key of its own."""

import base64
import json
import secrets
import ssl
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, unquote_plus

from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import padding, rsa

from deploy.local import HOST, free_port

AUDIENCE, ISSUER = "kafka", "tests"


def _encode(data):
    return base64.urlsafe_b64encode(data).rstrip(b"=").decode()


class TokenServer:
    def __init__(self, certificates):
        self.client_id, self.secret = "the client", f"a:b+{secrets.token_hex(8)}"
        self.lifetime, self.is_down, self.issued = 600, False, []
        self._certificates, self._port = certificates, free_port()
        self.url = f"https://{HOST}:{self._port}/token"
        self._key = rsa.generate_private_key(65537, 2048)
        modulus = self._key.public_key().public_numbers().n.to_bytes(256)
        key = {"kty": "RSA", "kid": "1", "alg": "RS256", "e": "AQAB", "n": _encode(modulus)}
        self.public_keys = json.dumps({"keys": [key]})

    def token(self, audience=AUDIENCE):
        now = int(time.time())
        claims = {"iss": ISSUER, "aud": audience, "sub": "tester", "iat": now}
        parts = {"alg": "RS256", "kid": "1"}, claims | {"exp": now + 1 + self.lifetime}
        signed = ".".join(_encode(json.dumps(part).encode()) for part in parts)
        signature = self._key.sign(signed.encode(), padding.PKCS1v15(), hashes.SHA256())
        self.issued.append(f"{signed}.{_encode(signature)}")
        return self.issued[-1]

    def __enter__(self):
        answer = self._answer

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                form = parse_qs(self.rfile.read(int(self.headers["Content-Length"])).decode())
                status, body = answer(self.headers["Authorization"], form)
                self.send_response(status)
                self.send_header("Content-Length", str(len(text := json.dumps(body))))
                self.end_headers()
                self.wfile.write(text.encode())

            def log_message(self, *_):
                pass

        self._server = server = ThreadingHTTPServer((HOST, self._port), Handler)
        tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        tls.load_cert_chain(self._certificates.server_cert, self._certificates.server_key)
        server.socket = tls.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, daemon=True).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()

    def _answer(self, authorization, form):
        login = base64.b64decode(authorization.removeprefix("Basic ")).decode().split(":")
        if self.is_down:
            return 503, {}
        if list(map(unquote_plus, login)) != [self.client_id, self.secret]:
            return 401, {"error": "invalid_client"}
        if (form["grant_type"], form.get("scope")) != (["client_credentials"], ["trials"]):
            return 400, {"error": "invalid_scope"}
        token = self.token(*form.get("audience", []))
        return 200, {"access_token": token, "token_type": "Bearer", "expires_in": self.lifetime}
