"""Who may use the internal ports: holders of the cluster secret, or of a certificate."""

import hmac
import ssl
from typing import NamedTuple

from coopcache.config import ClusterSettings, Endpoint, NodeConfig
from coopcache.errors import BadInput
from coopcache.process.certificates import Renewable, tls_context

__all__ = ["Pem", "Trust", "tls_context"]


class Pem(NamedTuple):
    ca: bytes
    key: bytes
    cert: bytes


class Trust:
    """A reload changes it in place, so read the secret and `pem` anew for each call."""

    def __init__(self, settings: ClusterSettings) -> None:
        self.secret = settings.secret.get_secret_value() if settings.secret else None
        self.tls = tls = settings.tls
        self.server_context = self.client_context = self.pem = None
        self._may_be_exposed = bool(self.secret or tls or settings.allow_unauthenticated)
        if tls:
            server = tls_context(ssl.Purpose.CLIENT_AUTH, tls.cert, tls.key, tls.ca)
            server.verify_mode = ssl.CERT_REQUIRED
            client = tls_context(ssl.Purpose.SERVER_AUTH, tls.cert, tls.key, tls.ca)
            self.server_context, self.client_context = Renewable.of(server), Renewable.of(client)
            self.pem = Pem(tls.ca.read_bytes(), tls.key.read_bytes(), tls.cert.read_bytes())

    def renew(self, newer: "Trust") -> None:
        self.secret, self.tls, self.pem = newer.secret, newer.tls, newer.pem
        for own, other in (
            (self.server_context, newer.server_context),
            (self.client_context, newer.client_context),
        ):
            if own and other:
                own.current = other.current

    def url(self, endpoint: Endpoint) -> str:
        return f"{'https' if self.tls else 'http'}://{endpoint.dialled}"

    @property
    def headers(self) -> dict[str, str]:
        """What a caller sends to an admin port, or as gRPC metadata."""
        return {"authorization": f"Bearer {self.secret}"} if self.secret else {}

    def accepts(self, authorization: str | None) -> bool:
        if not self.secret:
            return True
        offered = (authorization or "").encode(errors="replace")
        return hmac.compare_digest(offered, self.headers["authorization"].encode())

    def check_exposure(self, node: NodeConfig) -> None:
        for key, endpoint in node.endpoints().items():
            public = key.startswith("listen")
            if not (public or self._may_be_exposed or node.bound(endpoint).is_loopback):
                raise BadInput(
                    f"{node.name}'s {key} port {node.bound(endpoint)} would be open to the "
                    "network with no authentication; under [cluster] set secret or tls, or "
                    "allow_unauthenticated = true"
                )
