from edge_node.cooperation.breadcrumbs import Breadcrumbs


def trail():
    crumbs = Breadcrumbs(entries=2, content_timeout=10, query_timeout=3)
    crumbs.leave(1, None, "a", now=0)
    return crumbs


def test_queries_keep_a_trail_alive_after_its_content_timeout():
    crumbs = trail()
    assert [crumbs.follow(1, "b", now) for now in (9, 11, 13, 17)] == ["a", "a", "a", None]
    assert trail().follow(1, "b", 11) is None


def test_a_query_is_not_sent_back_to_its_asker():
    assert trail().follow(1, "a", 1) is None


def test_a_dead_end_does_not_erase_a_newer_trail():
    crumbs = trail()
    crumbs.leave(1, None, "b", now=1)
    crumbs.erase(1, "a")
    assert crumbs.follow(1, "c", 2) == "b"
    crumbs.erase(1, "b")
    assert len(crumbs) == 0


def test_the_least_recently_used_crumb_goes_first():
    crumbs = trail()
    crumbs.leave(2, None, "a", now=1)
    crumbs.follow(1, "b", 2)
    crumbs.leave(3, None, "a", now=3)
    assert [crumbs.follow(chunk, "b", 4) for chunk in (1, 2, 3)] == ["a", None, "a"]
