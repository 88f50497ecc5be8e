"""The cluster file."""

from coopcache.config.cluster import Cluster, ClusterSettings, PolicyName
from coopcache.config.fields import Endpoint
from coopcache.config.load import build_cluster, load_cluster
from coopcache.config.nodes import ControllerConfig, EdgeConfig, MappingServerConfig, NodeConfig
from coopcache.config.origin import OriginConfig

__all__ = [
    "Cluster",
    "ClusterSettings",
    "ControllerConfig",
    "EdgeConfig",
    "Endpoint",
    "MappingServerConfig",
    "NodeConfig",
    "OriginConfig",
    "PolicyName",
    "build_cluster",
    "load_cluster",
]
