"""Run the command line, and signal this process at a chosen moment: SIGNAL MOMENT COUNT ARGUMENTS..."""

import itertools
import os
import signal
import sys

from bpiree_dist.cli import main
from bpiree_dist.runtime import checkpoint_file
from bpiree_dist.runtime.local import LocalRuntime

name, moment, count, *arguments = sys.argv[1:]
owner, attribute = {"write": (checkpoint_file.os, "fsync"), "job": (LocalRuntime, "_replies")}[moment]
plain, calls = getattr(owner, attribute), itertools.count(1)


def doomed(*values, **named):
    if next(calls) == int(count):
        os.kill(os.getpid(), getattr(signal, name))
    return plain(*values, **named)


setattr(owner, attribute, doomed)
signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background jobs start with it ignored
main(arguments)
