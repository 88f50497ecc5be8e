"""Who may use the internal ports: holders of the cluster secret, or of a certificate."""

import hmac
import ssl
from pathlib import Path

from coopcache.config import ClusterSettings, Endpoint, NodeConfig
from coopcache.errors import BadInput


def tls_context(
    purpose: ssl.Purpose, cert: Path | None = None, key: Path | None = None, ca: Path | None = None
) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(purpose, cafile=ca)
        if cert:
            context.load_cert_chain(cert, key, password="")
    except OSError as error:
        files = ", ".join(str(path) for path in (ca, cert, key) if path)
        raise BadInput(
            f"{files}: cannot be used for TLS ({error.strerror}); give unencrypted PEM files"
        ) from None
    return context


class Trust:
    def __init__(self, settings: ClusterSettings) -> None:
        self.secret = settings.secret.get_secret_value() if settings.secret else None
        self.tls = tls = settings.tls
        self.server_context = self.client_context = None
        self._may_be_exposed = bool(self.secret or tls or settings.allow_unauthenticated)
        if tls:
            self.server_context = tls_context(ssl.Purpose.CLIENT_AUTH, tls.cert, tls.key, tls.ca)
            self.server_context.verify_mode = ssl.CERT_REQUIRED
            self.client_context = tls_context(ssl.Purpose.SERVER_AUTH, tls.cert, tls.key, tls.ca)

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
            if not (key == "listen" or self._may_be_exposed or node.bound(endpoint).is_loopback):
                raise BadInput(
                    f"{node.name}'s {key} port {node.bound(endpoint)} would be open to the "
                    "network with no authentication; under [cluster] set secret or tls, or "
                    "allow_unauthenticated = true"
                )
