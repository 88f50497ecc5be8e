"""Who leads. Redis decides; while it is down the controllers go by what they see. No I/O."""

from collections.abc import Mapping, Sequence

from controller.state import LEASE_SECONDS
from coopcache.generated.controller_pb2 import Role

_COURTESY = 3.0


class Election:
    def __init__(self, name: str, names: Sequence[str]) -> None:
        self._alone = len(names) == 1
        self._seniors = set(names[: names.index(name)])
        self._vacant_since: float | None = None
        self._leaderless_since: float | None = None

    def may_take(self, others: Mapping[str, Role], now: float) -> bool:
        """Whether a standby takes the vacant lease.

        A restart of Redis empties the lease under a healthy leader, which gets time to retake it.
        """
        if self._vacant_since is None:
            self._vacant_since = now
        incumbent = any(role.leads for role in others.values())
        return not incumbent or now - self._vacant_since >= _COURTESY

    def lease_is_held(self) -> None:
        self._vacant_since = self._leaderless_since = None

    def leads_without_redis(self, leading: bool, others: Mapping[str, Role], now: float) -> bool:
        """Such a leader accepts no purge and stores nothing, so two of them can do no harm."""
        self._vacant_since = None
        rivals = {name for name, role in others.items() if role.leads}
        if leading or rivals:
            self._leaderless_since = None
            outranked = rivals & self._seniors or any(r.holds_lease for r in others.values())
            return leading and not outranked
        if self._leaderless_since is None:
            self._leaderless_since = now
        waited = now - self._leaderless_since
        return self._alone or (waited >= LEASE_SECONDS / 2 and not self._seniors & others.keys())
