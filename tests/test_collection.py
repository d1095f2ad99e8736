import os
import subprocess
import sys
from pathlib import Path

COLLECT = """
import sys, time, pytest
now = time.time
time.time = lambda: now() + 86400 * int(sys.argv[1])
sys.exit(pytest.main(["--collect-only", "-q", "-p", "no:cacheprovider"]))
"""


def collected(seed):
    run = subprocess.run(
        [sys.executable, "-c", COLLECT, str(seed)],
        cwd=Path(__file__).parents[1],
        env=os.environ | {"PYTHONHASHSEED": str(seed)},
        capture_output=True,
        text=True,
        check=True,
    )
    return [line for line in run.stdout.splitlines() if "::" in line]


def test_the_same_tests_are_collected_on_another_day_and_with_another_hash_seed():
    first = collected(1)
    assert len(first) > 500
    assert first == collected(2)
