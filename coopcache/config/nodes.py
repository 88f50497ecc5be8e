"""The [[edge]], [[controller]] and [[mapping_server]] tables."""

from typing import Annotated, Any

from pydantic import (
    ConfigDict,
    Field,
    SerializerFunctionWrapHandler,
    field_serializer,
    field_validator,
)

from coopcache.config.fields import (
    ONE_OR_MORE,
    Endpoint,
    HostPort,
    LocalPath,
    Name,
    Rate,
    Section,
    Size,
)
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
    model_config = ConfigDict(serialize_by_alias=True)

    listens: Annotated[tuple[HostPort, ...], ONE_OR_MORE, Field(alias="listen", min_length=1)]
    peer: HostPort | None = None
    capacity: Size
    iccb_up: Rate = 0.0
    iccb_down: Rate = 0.0
    iccb_burst: Size | None = None
    parent: Name | None = None
    address: str | None = None
    store: LocalPath | None = None
    access_log: LocalPath | None = None
    certificates: Annotated[tuple[ViewerTls, ...], ONE_OR_MORE, Field(alias="tls")] = ()

    @property
    def listen(self) -> Endpoint:
        """The first of the viewers' ports, which is the one that commands dial."""
        return self.listens[0]

    @property
    def tls(self) -> ViewerTls | None:
        return self.certificates[0] if self.certificates else None

    def bound(self, endpoint: Endpoint) -> Endpoint:
        # A list names the interfaces itself, and one `bind` could not suit both IPv4 and IPv6.
        listed = len(self.listens) > 1 and endpoint in self.listens
        return endpoint if listed else super().bound(endpoint)

    def viewer_ports(self) -> dict[str, Endpoint]:
        others = enumerate(self.listens[1:], 2)
        return {"listen": self.listen} | {f"listen number {n}": port for n, port in others}

    def endpoints(self) -> dict[str, Endpoint]:
        return super().endpoints() | self.viewer_ports()

    @field_serializer("listens", "certificates", mode="wrap")
    def _as_written(self, values: tuple[Any, ...], dump: SerializerFunctionWrapHandler) -> Any:
        return dump(values) if len(values) > 1 else next(iter(dump(values)), None)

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
