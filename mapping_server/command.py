"""`coopcache mapping-server`."""

from coopcache.config import MappingServerConfig, load_cluster
from coopcache.process.daemon import ConfigOption, NodeOption, run_daemon
from coopcache.process.trust import Trust
from mapping_server.daemon import MappingServer


def mapping_server(config: ConfigOption, node: NodeOption) -> None:
    """Run one mapping server of a cluster file."""
    cluster = load_cluster(config)
    shard = cluster.node(node, MappingServerConfig)
    trust = Trust(cluster.settings)
    trust.check_exposure(shard)
    run_daemon(
        shard.name,
        cluster.settings.log_level,
        lambda stop: MappingServer(cluster, shard, trust).serve(stop),
    )
