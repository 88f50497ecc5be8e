"""The [planning] and [[qos]] tables."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from coopcache.config.fields import Count, Interval, Name, PathPrefix, Section
from coopcache.config.origin import ViewerHost
from coopcache.config.sites import Sites, join_name

_Amount = Annotated[float, Field(ge=0, allow_inf_nan=False)]


class PlanningSettings(Section):
    memory: Annotated[_Amount, Field(ge=0.01)] | None = None
    """Popularity's half-life in requests per cluster slot. Left out, the best predictor is used."""
    half_life: Interval = 86_400.0
    """Counts also halve in this time, however few requests arrive."""
    tracked_chunks: Count = 2_000_000
    tracked_titles: Count = 10_000
    stickiness: Annotated[_Amount, Field(le=100)] = 1.0
    """The standard deviations by which a chunk must beat one that is already placed."""
    min_gain: Annotated[_Amount, Field(le=1)] = 0.002
    """The rise in predicted byte hit ratio below which nothing is moved."""
    max_loans: Count = 2_000_000
    """In all plans together. Colder shared chunks are found through the mapping servers."""
    origin_distance: _Amount = 1.0
    """For QoS rules: the hops from an edge with no parent to the origin."""


class QosRule(Section):
    """Objects under `prefix` must have a replica within each edge's distance bound."""

    prefix: PathPrefix
    bounds: dict[Name, _Amount]
    """Hops in the parent tree, by edge."""
    paths: tuple[PathPrefix, ...] = ()
    """Objects to pin before anyone has asked for them."""
    host: ViewerHost | None = None
    """Left out, the rule holds on every site."""

    def by_name(self, sites: Sites) -> list["QosRule"]:
        """The rule as it reads for cache keys, which begin with their site."""
        host = self.host or ""
        if host and not sites.known(host):
            raise ValueError(f"host {host!r} is in no [[origin]]'s viewer_hosts; name one that is")
        if not sites.hosts:
            return [self]
        named = [name for path in self.paths for name in sites.every_name(join_name(host, path))]
        paths = [name for name in dict.fromkeys(named) if sites.is_current(name)]
        return [
            _SiteRule(
                prefix=start,
                bounds=self.bounds,
                paths=tuple(p for p in paths if p.startswith(start)),
            )
            for start in sites.every_name(join_name(host, self.prefix), prefix=True)
        ]

    @model_validator(mode="after")
    def _is_usable(self) -> Self:
        if not self.bounds:
            raise ValueError("bounds names no edge; write bounds = { e1 = 0 }")
        for path in self.paths:
            if not path.startswith(self.prefix):
                raise ValueError(f"{path!r} is not under {self.prefix!r}; change one of them")
        return self


class _SiteRule(QosRule):
    def by_name(self, sites: Sites) -> list[QosRule]:
        return [self]
