"""The [planning] and [[qos]] tables."""

from coopcache.config.fields import Name, PathPrefix, Section


class PlanningSettings(Section):
    pass


class QosRule(Section):
    """Objects under `prefix` must have a replica within each edge's distance bound."""

    prefix: PathPrefix
    bounds: dict[Name, float]
