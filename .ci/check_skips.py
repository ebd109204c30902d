"""Lists the skipped tests in a JUnit report from pytest, and fails if one was not expected.

Usage: check_skips.py REPORT [EXPECTED]

Without the file of expected skips, no test may be skipped. An expected failure counts as a skip.
"""

import sys
from fnmatch import fnmatchcase
from pathlib import Path
from xml.etree import ElementTree


def check(report: str, expected_file: str | None = None) -> int:
    expected = Path(expected_file).read_text("utf-8").splitlines() if expected_file else []
    cases = list(ElementTree.parse(report).iter("testcase"))
    skips = [(case, skip) for case in cases for skip in case.iter("skipped")]
    unexpected = 0
    for case, skip in skips:
        # A module that is skipped whole has no class name.
        name = ".".join(filter(None, [case.get("classname"), case.get("name")]))
        reason = skip.get("message")
        is_expected = any(fnmatchcase(f"{name.partition('[')[0]}: {reason}", e) for e in expected)
        unexpected += not is_expected
        print(f"{'expected' if is_expected else 'UNEXPECTED'} skip: {name}: {reason}")
    print(f"{len(skips)} of {len(cases)} tests were skipped, {unexpected} of them unexpectedly.")
    return 1 if unexpected or not cases else 0


if __name__ == "__main__":
    sys.exit(check(*sys.argv[1:]))
