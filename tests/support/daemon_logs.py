"""A pytest plugin that shows the daemons' logs beside a failure."""

import sys

import pytest


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.failed and (clusters := sys.modules.get("tests.support.cluster")):
        report.sections.extend(clusters.log_sections())
    return report
