"""The options that choose links."""

from typing import Annotated

import typer

from coopcache.errors import BadInput
from testbed.links.link import LINK_SETS, LinkSet, named_links
from testbed.options import parsed

LinksOption = Annotated[
    str | None,
    typer.Option(metavar="|".join(LINK_SETS), help="Put every site behind these links."),
]
ThinPeersFlag = Annotated[
    bool, typer.Option("--thin-peers", help="With --links, peer links are as thin as their ICCB.")
]


def chosen_links(name: str | None, thin_peers: bool) -> LinkSet | None:
    if name is None and thin_peers:
        raise BadInput(f"--thin-peers needs --links; use one of {', '.join(LINK_SETS)}")
    return None if name is None else parsed("--links", named_links, name)
