"""A whole cluster file, and the rules that span its tables."""

from collections import Counter
from functools import cached_property
from pathlib import Path
from typing import Annotated, Literal, Self, TypeVar

from pydantic import Field, SecretStr, ValidationInfo, field_validator, model_validator

from coopcache.config.fields import Endpoint, Interval, LocalPath, Section, Size
from coopcache.config.mapping import MappingSettings
from coopcache.config.nodes import ControllerConfig, EdgeConfig, MappingServerConfig, NodeConfig
from coopcache.config.origin import OriginConfig
from coopcache.config.planning import PlanningSettings, QosRule
from coopcache.config.secret import Secret
from coopcache.config.sites import Sites
from coopcache.config.tuning import BreadcrumbSettings, Limits
from coopcache.errors import BadInput
from coopcache.model.planning import Member
from coopcache.model.topology import Topology, parse_address

FORMAT_VERSION = 1
PolicyName = Literal["adaptive", "pa", "local-greedy", "hierarchical-greedy", "lru"]
_REDIS_SCHEMES = ("redis", "rediss", "unix", "redis+sentinel", "redis+cluster")
_Node = TypeVar("_Node", bound=NodeConfig)


class MutualTls(Section):
    ca: LocalPath
    cert: LocalPath
    key: LocalPath


class ClusterSettings(Section):
    version: int = FORMAT_VERSION
    policy: PolicyName = "adaptive"
    chunk_size: Annotated[Size, Field(ge=1024, le=16 * 1024**2)] = 1024**2
    plan_interval: Interval = 10.0
    report_interval: Interval | None = None
    state_dir: LocalPath = Field(default=Path("state"), validate_default=True)
    redis: Secret | None = None
    secret: Secret | None = None
    tls: MutualTls | None = None
    allow_unauthenticated: bool = False
    log_level: Literal["debug", "info", "warning", "error"] = "info"

    @field_validator("version")
    @classmethod
    def _is_readable(cls, version: int) -> int:
        if version != FORMAT_VERSION:
            raise ValueError(f"this release reads version {FORMAT_VERSION}; upgrade coopcache")
        return version

    @field_validator("policy", "log_level", mode="before")
    @classmethod
    def _in_any_case(cls, value: object) -> object:
        return value.strip().lower() if isinstance(value, str) else value

    @field_validator("redis")
    @classmethod
    def _is_redis_url(cls, url: SecretStr | None) -> SecretStr | None:
        if url and url.get_secret_value().partition("://")[0] not in _REDIS_SCHEMES:
            raise ValueError(f"begin the URL with one of {'://, '.join(_REDIS_SCHEMES)}://")
        return url

    @property
    def report_every(self) -> float:
        return self.report_interval or min(2.0, self.plan_interval / 2)


class Cluster(Section):
    settings: ClusterSettings = Field(default={}, alias="cluster", validate_default=True)
    origins: tuple[OriginConfig, ...] = Field(alias="origin", min_length=1)
    edges: tuple[EdgeConfig, ...] = Field(alias="edge", min_length=1)
    controllers: tuple[ControllerConfig, ...] = Field(default=(), alias="controller")
    mapping_servers: tuple[MappingServerConfig, ...] = Field(default=(), alias="mapping_server")
    qos: tuple[QosRule, ...] = ()
    planning: PlanningSettings = PlanningSettings()
    mapping: MappingSettings = MappingSettings()
    breadcrumbs: BreadcrumbSettings = BreadcrumbSettings()
    limits: Limits = Limits()

    @property
    def nodes(self) -> tuple[NodeConfig, ...]:
        return (*self.controllers, *self.mapping_servers, *self.edges)

    @cached_property
    def topology(self) -> Topology:
        return Topology(
            {edge.name: edge.parent for edge in self.edges},
            {edge.name: parse_address(edge.address) for edge in self.edges if edge.address},
        )

    def node(self, name: str, kind: type[_Node]) -> _Node:
        candidates = {node.name: node for node in self.nodes if isinstance(node, kind)}
        if name not in candidates:
            choices = ", ".join(candidates) or "none"
            raise BadInput(f"--node: {name!r} has no such table in the file; choices: {choices}")
        return candidates[name]

    def member(self, edge: EdgeConfig) -> Member:
        peer = str(edge.peer.dialled) if edge.peer else ""
        address = self.topology.addresses[edge.name]
        return Member(
            edge.name, edge.capacity, edge.iccb_up, edge.iccb_down, edge.parent, peer, address
        )

    def node_dir(self, name: str) -> Path:
        return self.settings.state_dir / name

    @field_validator("qos")
    @classmethod
    def _one_for_each_site(
        cls, rules: tuple[QosRule, ...], info: ValidationInfo
    ) -> tuple[QosRule, ...]:
        if "origins" not in info.data:
            return rules
        sites = Sites(info.data["origins"])
        return tuple(each for rule in rules for each in rule.by_name(sites))

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        _once("node name", [node.name.lower() for node in self.nodes], "rename one")
        served = [h + o.prefix for o in self.origins for h in set(o.viewer_hosts) or [""]]
        _once("origin prefix", served, "give each its own prefix or viewer_hosts")
        self._check_ports()
        tree = self.topology  # Building it finds unknown parents and cycles.
        for edge in self.edges:
            self._check_edge(edge)
        for rule in self.qos:
            if unknown := sorted(set(rule.bounds) - set(tree.parents)):
                raise ValueError(f"[[qos]] bounds: {unknown[0]!r} is not an edge; name one")
        return self

    def _check_ports(self) -> None:
        taken: dict[Endpoint, str] = {}
        for node in self.nodes:
            for key, endpoint in node.endpoints().items():
                here = f"{node.name}'s {key}"
                if (other := taken.setdefault(endpoint.dialled, here)) != here:
                    raise ValueError(f"{other} and {here} both use {endpoint}; change one port")

    def _check_edge(self, edge: EdgeConfig) -> None:
        if edge.iccb_burst is not None and edge.iccb_burst < self.settings.chunk_size:
            raise ValueError(
                f"[[edge]] {edge.name}: iccb_burst is below chunk_size, so no whole chunk could "
                "be borrowed; raise it"
            )
        if edge.peer is None and (edge.iccb_up or self.topology.children(edge.name)):
            raise ValueError(
                f"[[edge]] {edge.name}: peer is missing, and other edges need it to reach this "
                'one; add peer = "HOST:PORT"'
            )


def _once(what: str, values: list[str], mend: str) -> None:
    for value, times in Counter(values).items():
        if times > 1:
            raise ValueError(f"duplicate {what} {value!r}; {mend}")
