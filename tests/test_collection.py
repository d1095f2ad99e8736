import subprocess
import sys
from pathlib import Path

COLLECT = """
import sys, time, pytest
now = time.time
time.time = lambda: now() + 86400
sys.exit(pytest.main(["--collect-only", "-q", "-m", "", "-p", "no:cacheprovider"]))
"""


def test_the_same_tests_are_collected_on_another_day_and_with_another_hash_seed(
    request, monkeypatch
):
    monkeypatch.setenv("PYTHONHASHSEED", "random")
    listing = subprocess.check_output(
        [sys.executable, "-c", COLLECT], cwd=Path(__file__).parents[1], text=True
    ).splitlines()
    assert len(listing) > 500
    assert {test.nodeid for test in request.session.items} <= set(listing)
