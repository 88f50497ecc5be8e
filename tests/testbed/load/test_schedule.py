from itertools import islice

import numpy as np
import pytest

from testbed.cluster_file import write_cluster_file
from testbed.load.playback import Behaviour, Playhead
from testbed.load.schedule import View, views
from testbed.load.tally import Histogram, Tally, Timeline, Traffic
from testbed.load.targets import assign_sites, named_targets
from testbed.workloads import Workload, generate


@pytest.mark.parametrize(
    "demand",
    [Workload("aging", skew=0.3), Workload("video", 1000), generate(Workload(requests=3000))],
    ids=["aging", "video", "recorded"],
)
def test_processes_share_one_run_between_them(demand):
    alone = list(islice(views(demand), 3000))
    assert (
        sorted(view for part in range(3) for view in islice(views(demand, part, 3), 1000)) == alone
    )
    assert [view.position for view in alone] == list(range(3000))
    assert np.all(np.diff([view.due for view in alone]) >= 0)


def test_seeks_and_abandonment_come_at_the_rates_asked_for():
    behaviour, size = Behaviour(seeks=2, abandon=0.25), 10**6
    visits = [behaviour.spans(View(n, 0, 0, "", size, size)) for n in range(2000)]
    assert all(0 <= span.start < span.stop <= size for spans in visits for span in spans)
    assert np.mean([len(spans) - 1 for spans in visits]) == pytest.approx(2, abs=0.1)
    assert np.mean([sum(map(len, spans)) < size for spans in visits]) == pytest.approx(
        0.25, abs=0.03
    )


def test_a_player_stalls_only_while_its_buffer_is_empty():
    playhead, tally = Playhead(), Tally()
    for now, runs_dry, stalled in [(100, 102, 0), (101, 104, 0), (107, 109, 3)]:
        playhead.note_stall(tally, now)
        assert (playhead.receive(tally, 2, now), tally.stalled_seconds) == (runs_dry, stalled)
    playhead.leave(tally, now=108)
    assert (tally.played_seconds, tally.stalled_views) == (5, 1)


def test_quantiles_are_within_a_percent():
    samples, histogram = np.random.default_rng(0).lognormal(-4, 1, 20_000), Histogram()
    for seconds in samples:
        histogram.add(seconds)
    for share in (0, 0.5, 0.99, 1):
        assert histogram.quantile(share) == pytest.approx(np.quantile(samples, share), rel=0.01)


def test_a_long_timeline_stays_small_and_loses_nothing():
    timeline = Timeline()
    for second in range(0, 10_000_000, 1000):
        timeline.add(second, Traffic(requests=1))
    assert len(timeline.slots) <= 600
    assert sum(slot.requests for slot in timeline.slots.values()) == 10_000


def test_sites_go_to_the_leaves_of_a_cluster_by_name_or_in_turn(tmp_path):
    edges = [{}, {"parent": "e1"}, {"parent": "e1"}]
    targets = named_targets(write_cluster_file(tmp_path, "http://127.0.0.1:9", edges=edges), ())
    e2, e3 = targets["e2"], targets["e3"]
    assert list(targets) == ["e2", "e3"]
    assert assign_sites(["e3"], targets) == [e3]
    assert assign_sites(["a", "b", "c"], targets) == [e2, e3, e2]
