"""Certificates in files, and what a port shows."""

import socket
import ssl


def write_pair(folder, authority, *names, stem="viewers", **options):
    """Issues a certificate, and gives its table for a cluster file."""
    issued = authority.issue_cert(*names, **options)
    cert, key = folder / f"{stem}.pem", folder / f"{stem}.key"
    issued.cert_chain_pems[0].write_to_path(cert)
    issued.private_key_pem.write_to_path(key)
    return {"cert": str(cert), "key": str(key)}


def shown(endpoint, name=None):
    """The certificate, as PEM, with which a port answers to a name."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    with (
        socket.create_connection((endpoint.host, endpoint.port), 30) as plain,
        context.wrap_socket(plain, server_hostname=name) as secured,
    ):
        return ssl.DER_cert_to_PEM_cert(secured.getpeercert(binary_form=True))
