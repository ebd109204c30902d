"""Runs a command in a process of its own, and requires that it succeeds."""

import os
import subprocess


def call(*command, **environment):
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | environment)
    assert done.returncode == 0, done.stderr
    return done
