"""The quoting of printed commands for Windows. `test_windows.py` gives them to cmd itself."""

import pytest

from pnlm_cli.messages.shell import quote_for_windows


@pytest.mark.parametrize(
    ("word", "quoted"),
    [
        ("C:\\shoot\\a-1.png", "C:\\shoot\\a-1.png"),
        ("R&D(1);a,b.png", '"R&D(1);a,b.png"'),
        ("it's.png", '"it\'s.png"'),
        ("12%", '"12%"'),
        ("my shoot\\", '"my shoot\\\\"'),
        ("a\\cost $5.png", 'a/cost" $"5.png'),
        ("%OS%.png", './"%"OS"%".png'),
    ],
)
def test_a_word_is_quoted_for_both_cmd_and_powershell(word, quoted):
    assert quote_for_windows(word) == quoted
