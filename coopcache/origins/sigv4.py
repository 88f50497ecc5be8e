"""AWS Signature Version 4, for S3 requests with no body and no query.

botocore would add its models of every AWS service to each edge, and aws-sdk-signers needs
Python 3.12.
"""

import hmac
import time
from collections.abc import Mapping
from functools import lru_cache
from hashlib import sha256
from urllib.parse import quote, unquote_to_bytes

from coopcache.config.origin import S3

_ALGORITHM = "AWS4-HMAC-SHA256"
_NO_BODY = sha256().hexdigest()


def canonical_path(path: str) -> str:
    """Sent in this spelling too, since stores differ over what they sign for any other."""
    return quote(unquote_to_bytes(path), safe="/")


def signed(s3: S3, method: str, path: str, fields: Mapping[str, str], now: float) -> dict[str, str]:
    """`fields`, which include the host, and those that vouch for them. `path` is canonical."""
    moment = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime(now))
    covered = {**fields, "x-amz-content-sha256": _NO_BODY, "x-amz-date": moment}
    if s3.session_token:
        covered["x-amz-security-token"] = s3.session_token.get_secret_value()
    names = sorted(covered)
    lines = [f"{name}:{' '.join(covered[name].split())}" for name in names]
    request = "\n".join([method, path, "", *lines, "", ";".join(names), _NO_BODY])
    scope = f"{moment[:8]}/{s3.region}/s3/aws4_request"
    subject = "\n".join([_ALGORITHM, moment, scope, sha256(request.encode()).hexdigest()])
    key = _key_for(s3.secret_key.get_secret_value(), scope)
    covered["authorization"] = (
        f"{_ALGORITHM} Credential={s3.access_key.get_secret_value()}/{scope},"
        f"SignedHeaders={';'.join(names)},"
        f"Signature={hmac.digest(key, subject.encode(), 'sha256').hex()}"
    )
    return covered


@lru_cache(maxsize=16)
def _key_for(secret: str, scope: str) -> bytes:
    key = f"AWS4{secret}".encode()
    for step in scope.split("/"):
        key = hmac.digest(key, step.encode(), "sha256")
    return key
