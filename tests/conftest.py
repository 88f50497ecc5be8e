import os

from hypothesis import HealthCheck, settings

pytest_plugins = ["tests.support.fixtures", "tests.support.daemon_logs"]

# No test trusts a public CA, and every daemon would spend a tenth of a second loading them.
os.environ["SSL_CERT_FILE"] = os.devnull

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=50,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")
