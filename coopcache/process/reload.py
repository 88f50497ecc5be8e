"""Rereads the cluster file and certificates: all of a change is taken, or none of it."""

import asyncio
import logging
from collections import Counter
from collections.abc import Callable, Iterator

from prometheus_client import CollectorRegistry, Metric
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector

from coopcache.config import Cluster, EdgeConfig, NodeConfig
from coopcache.config.changes import adopt
from coopcache.errors import BadInput
from coopcache.process import systemd
from coopcache.process.certificates import Expiries, expiries
from coopcache.process.signals import Signals
from coopcache.process.trust import Trust
from coopcache.text.output import printable

Commit = Callable[[], None]
Prepare = Callable[[Cluster], Commit]
"""Runs in a thread, and does all that can fail. What it returns runs on the loop, and cannot."""
log = logging.getLogger(__name__)


class Reloader(Collector):
    """Holds the cluster file and the trust that are in force for one node."""

    def __init__(self, read: Callable[[], Cluster], name: str, kind: type[NodeConfig]) -> None:
        self._read, self._name = read, name
        self.cluster = read()
        node = self.cluster.node(name, kind)
        self.trust = Trust(self.cluster.settings)
        self.trust.check_exposure(node)
        self._expiries = self._read_expiries(self.cluster)
        self._outcomes = Counter({"applied": 0, "refused": 0})
        self._refusal = ""
        self._waiting: list[str] = []

    async def run(
        self,
        signals: Signals,
        registry: CollectorRegistry,
        ready: Callable[[], bool],
        prepare: Prepare,
    ) -> None:
        """Announces readiness, then reloads on each SIGHUP until it is time to stop."""
        registry.register(self)
        while not (ready() or signals.stop.is_set()):
            await asyncio.sleep(0.02)
        systemd.ready()
        while await signals.next_reload():
            await self._reload(prepare)

    def collect(self) -> Iterator[Metric]:
        reloads = CounterMetricFamily("coopcache_reloads", "Reloads", labels=["outcome"])
        for outcome, count in self._outcomes.items():
            reloads.add_metric([outcome], count)
        yield reloads
        yield _flag("reload_refused", "The last reload was refused", "reason", self._refusal)
        yield _flag("restart_needed", "Changes wait for one", "settings", ", ".join(self._waiting))
        expiry = GaugeMetricFamily(
            "coopcache_certificate_expiry_timestamp_seconds", "Of those in use", labels=["file"]
        )
        for file, when in self._expiries.items():
            expiry.add_metric([printable(str(file))], when)
        yield expiry

    async def _reload(self, prepare: Prepare) -> None:
        try:
            commit = await asyncio.to_thread(self._prepare, prepare)
        except Exception as error:
            # Whatever is in the file, the viewers of a running edge must not pay for it.
            self._refusal = printable(str(error)) or type(error).__name__
            outcome, level, news = "refused", logging.ERROR, f"not reloaded: {self._refusal}"
            if not isinstance(error, BadInput):
                log.exception("cannot read the cluster file")
        else:
            commit()
            self._refusal = ""
            outcome, level, news = "applied", logging.INFO, "reloaded"
            if self._waiting:
                level = logging.WARNING
                news += f", but a restart is needed to change {', '.join(self._waiting)}"
        log.log(level, "%s", news)
        systemd.status(news)
        self._outcomes[outcome] += 1

    def _prepare(self, prepare: Prepare) -> Commit:
        read = self._read()
        cluster, waiting = adopt(self.cluster, read, self._name)
        # Better to learn now that the next start would fail.
        Trust(read.settings).check_exposure(read.node(self._name, NodeConfig))
        trust = Trust(cluster.settings)
        commit_role = prepare(cluster)
        expiring = self._read_expiries(cluster)

        def commit() -> None:
            self.cluster, self._waiting, self._expiries = cluster, waiting, expiring
            self.trust.renew(trust)
            logging.getLogger().setLevel(cluster.settings.log_level.upper())
            commit_role()

        return commit

    def _read_expiries(self, cluster: Cluster) -> Expiries:
        node, tls = cluster.node(self._name, NodeConfig), cluster.settings.tls
        viewers = node.certificates if isinstance(node, EdgeConfig) else ()
        return expiries(*(pair.cert for pair in viewers), *((tls.ca, tls.cert) if tls else ()))


def _flag(name: str, meaning: str, label: str, cause: str) -> Metric:
    family = GaugeMetricFamily(f"coopcache_{name}", meaning, labels=[label])
    family.add_metric([cause], bool(cause))
    return family
