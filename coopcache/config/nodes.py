"""The [[edge]], [[controller]] and [[mapping_server]] tables."""

from pydantic import field_validator

from coopcache.config.fields import Endpoint, HostPort, LocalPath, Name, Rate, Section, Size
from coopcache.model.topology import parse_address


class ViewerTls(Section):
    cert: LocalPath
    key: LocalPath


class NodeConfig(Section):
    name: Name
    admin: HostPort | None = None
    bind: str | None = None
    """The interface to listen on, where it differs from the host that others dial."""

    def bound(self, endpoint: Endpoint) -> Endpoint:
        return Endpoint(self.bind, endpoint.port) if self.bind else endpoint

    def endpoints(self) -> dict[str, Endpoint]:
        """Every port of this node, by its key in the file."""
        return {key: value for key, value in self if isinstance(value, Endpoint)}


class ControllerConfig(NodeConfig):
    rpc: HostPort


class MappingServerConfig(NodeConfig):
    rpc: HostPort


class EdgeConfig(NodeConfig):
    listen: HostPort
    peer: HostPort | None = None
    capacity: Size
    iccb_up: Rate = 0.0
    iccb_down: Rate = 0.0
    iccb_burst: Size | None = None
    parent: Name | None = None
    address: str | None = None
    store: LocalPath | None = None
    access_log: LocalPath | None = None
    tls: ViewerTls | None = None

    @field_validator("address")
    @classmethod
    def _is_address(cls, address: str | None) -> str | None:
        if address is not None:
            parse_address(address)
        return address

    def burst(self, rate: float, chunk_size: int) -> int:
        """The depth of the bucket that fills at `rate`."""
        if not rate:
            return 0
        return max(4 * chunk_size, round(rate)) if self.iccb_burst is None else self.iccb_burst
