"""Header fields that an operator has sent with a preload, to choose among an object's variants."""

import re
from collections.abc import Iterable

from coopcache.errors import BadInput
from coopcache.text.output import printable

_NAME = re.compile(r"[!#$%&'*+.^_`|~0-9a-z-]+")
# These frame a request or choose its bytes, which is the edge's business.
_OWN = re.compile(
    r"accept-encoding|connection|content-length|expect|host|range|te|transfer-encoding|upgrade"
    r"|coopcache-.*|if-.*"
)


def checked_fields(pairs: Iterable[tuple[str, str]]) -> dict[str, str]:
    """By lower-case name, with repeats joined. Raises BadInput."""
    fields: dict[str, str] = {}
    for given, text in pairs:
        name, value = given.strip().lower(), text.strip()
        if not (_NAME.fullmatch(name) and value and value.isascii() and value.isprintable()):
            raise BadInput(
                f"{printable(given)!r} is not a header with a value in plain ASCII; write it as in "
                '"Origin: https://player.example"'
            )
        if _OWN.fullmatch(name):
            raise BadInput(f"the edge sets the header {name} itself; leave it out")
        fields[name] = f"{fields[name]}, {value}" if name in fields else value
    return fields
