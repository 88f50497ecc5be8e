"""Certificates that can be replaced while a port stays open, and chosen by SNI."""

import logging
import ssl
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from coopcache.config.nodes import ViewerTls
from coopcache.errors import BadInput

if TYPE_CHECKING:
    from cryptography.x509 import Certificate

Expiries = dict[Path, float]
"""When the first of each file's certificates expires, as a Unix time."""
log = logging.getLogger(__name__)


def tls_context(
    purpose: ssl.Purpose, cert: Path | None = None, key: Path | None = None, ca: Path | None = None
) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(purpose, cafile=ca)
        if cert:
            context.load_cert_chain(cert, key, password="")
    except OSError as error:
        files = ", ".join(str(path) for path in (ca, cert, key) if path)
        if getattr(error, "reason", None) == "KEY_VALUES_MISMATCH":
            raise BadInput(f"{key} is not the key of {cert}; give the pair") from None
        raise BadInput(
            f"{files}: cannot be used for TLS ({error.strerror}); give unencrypted PEM files"
        ) from None
    if ca:
        # From Python 3.13 this refuses a CA as `openssl req -x509` makes it, which gRPC accepts.
        context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    return context


class Renewable(ssl.SSLContext):
    """Stands for `current`. Connections that are open keep the context that they began with."""

    current: ssl.SSLContext

    @classmethod
    def of(cls, context: ssl.SSLContext) -> Self:
        renewable = cls(context.protocol)
        renewable.current = context
        return renewable

    def wrap_bio(self, *arguments: Any, **options: Any) -> ssl.SSLObject:
        return self.current.wrap_bio(*arguments, **options)

    def wrap_socket(self, *arguments: Any, **options: Any) -> ssl.SSLSocket:
        return self.current.wrap_socket(*arguments, **options)


def viewer_context(pairs: Sequence[ViewerTls]) -> ssl.SSLContext:
    """An exact name beats a wildcard. The first pair is for a viewer whose name none has."""
    contexts = [tls_context(ssl.Purpose.CLIENT_AUTH, pair.cert, pair.key) for pair in pairs]
    by_name: dict[str, ssl.SSLContext] = {}

    def choose(connection: Any, name: str | None, first: ssl.SSLContext) -> None:
        name = (name or "").lower().removesuffix(".")
        wildcard = f"*.{name.partition('.')[2]}"
        connection.context = by_name.get(name) or by_name.get(wildcard) or first

    if len(pairs) > 1:
        for pair, context in zip(pairs, contexts, strict=True):
            for name in _names(pair.cert):
                by_name.setdefault(name.lower(), context)
        contexts[0].sni_callback = choose
    return contexts[0]


def expiries(*files: Path) -> Expiries:
    found = {}
    for file in files:
        try:
            found[file] = min(one.not_valid_after_utc for one in _read(file)).timestamp()
        except BadInput:
            # OpenSSL has taken the file, and is the more lenient of the two readers.
            log.warning("%s: cannot tell when it expires, so no alert will", file)
    return found


def _names(file: Path) -> list[str]:
    from cryptography import x509

    own = _read(file)[0]
    try:
        names = own.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    except x509.ExtensionNotFound:
        common = own.subject.get_attributes_for_oid(x509.NameOID.COMMON_NAME)
        return [str(name.value) for name in common]
    return names.get_values_for_type(x509.DNSName)


def _read(file: Path) -> list["Certificate"]:
    # Imported here, so that a daemon without TLS does not pay for it.
    from cryptography import x509

    try:
        return x509.load_pem_x509_certificates(file.read_bytes())
    except (OSError, ValueError):
        raise BadInput(f"{file}: no certificate can be read from it; give a PEM file") from None
