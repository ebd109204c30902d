import os
import re
import signal
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
from hypothesis import settings

os.environ["PNLM_CACHE_DIR"] = str(Path(__file__).parents[1] / ".pytest_cache" / "kernels")
# With several threads, LibRaw develops a few pixels of an X-Trans mosaic differently in each run.
os.environ["OMP_NUM_THREADS"] = "1"
os.environ["PATH"] = os.path.dirname(sys.executable) + os.pathsep + os.environ["PATH"]

# A shell's background job ignores SIGINT, and nohup ignores SIGHUP. Child processes would inherit
# that, and never receive the signals that tests send them. A handler is not inherited, so one that
# does nothing protects this process as before, and gives its children the default action.
for number in signal.SIGINT, getattr(signal, "SIGHUP", signal.SIGINT):
    if signal.getsignal(number) == signal.SIG_IGN:
        signal.signal(number, lambda *_: None)

collect_ignore_glob = [] if os.name == "nt" else ["*test_windows.py"]

settings.register_profile("pnlm", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("pnlm")


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs the command in this process, in an empty folder."""
    from pnlm_cli.app import run

    monkeypatch.chdir(tmp_path)

    def call(*arguments, code=0):
        got = run([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        lines = [line for line in err.splitlines() if "compiling kernels" not in line]
        assert code is None or got == code, err
        assert not re.search(r"unexpected [A-Z]", err)  # An exception has no message of its own.
        return SimpleNamespace(code=got, out=out, lines=lines, err="\n".join(lines))

    return call
