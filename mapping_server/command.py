"""`coopcache mapping-server`."""

from functools import partial

from coopcache.config import MappingServerConfig, load_cluster
from coopcache.process.daemon import ConfigOption, NodeOption, run_daemon
from coopcache.process.reload import Reloader
from mapping_server.daemon import MappingServer


def mapping_server(config: ConfigOption, node: NodeOption) -> None:
    """Run one mapping server of a cluster file."""
    reloader = Reloader(partial(load_cluster, config), node, MappingServerConfig)
    cluster, trust = reloader.cluster, reloader.trust
    shard = cluster.node(node, MappingServerConfig)
    run_daemon(
        shard.name,
        cluster.settings.log_level,
        lambda signals: MappingServer(cluster, shard, trust).serve(signals, reloader),
    )
