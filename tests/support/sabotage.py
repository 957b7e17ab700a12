"""The real command line with one fault put in: `python -m tests.support.sabotage FAULT ARGUMENT run ...`."""

import errno
import itertools
import os
import signal
import sys
import time
from pathlib import Path

from stream_tatsi.cli.main import main
from stream_tatsi.model import refit
from stream_tatsi.service import outputs, process
from stream_tatsi.service.kafka import group, transactions
from stream_tatsi.service.kafka.private import mends
from stream_tatsi.service.shards import decider, shard
from stream_tatsi.service.state import state_topic

fault, argument = sys.argv.pop(1), sys.argv.pop(1)
calls = itertools.count(1)


def die_on_nth_call(*_):
    if next(calls) == int(argument):
        os.kill(os.getpid(), signal.SIGKILL)


def freeze_on_nth_call(*_):
    if next(calls) == int(argument):
        os.kill(os.getpid(), signal.SIGSTOP)


def hang_while_marked(*_):
    while Path(argument).exists():
        time.sleep(0.05)


def leave_little_room(_, paused):
    shard._MOST_WAITING = int(argument)
    if 0 < len(paused) < 3:
        print("Paused", paused, flush=True)


def fail_while_marked(*_):
    if Path(argument).exists():
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


FAULTS = {
    "die-in-refit": (refit.Corrector, "trained", die_on_nth_call),
    "die-in-disk-checkpoint": (os, "fsync", die_on_nth_call),
    "die-before-manifest": (
        state_topic.StateTopic,
        "write",
        lambda _, key, *__: "manifest" in key and die_on_nth_call(),
    ),
    "die-publishing": (outputs, "output_values", die_on_nth_call),
    "little-room": (group.ClientGroup, "pause_only", leave_little_room),
    "slow-refit": (refit, "fit_factors", hang_while_marked),
    "die-committing": (mends, "_is_confirmed", die_on_nth_call),
    "freeze-committing": (transactions.ClientTransactions, "commit", freeze_on_nth_call),
    "stuck-loop": (decider.Decider, "decide", hang_while_marked),
    "full-disk": (os, "fsync", fail_while_marked),
}
owner, name, before = FAULTS[fault]
original = getattr(owner, name)


def faulty(*args, **options):
    before(*args)
    return original(*args, **options)


setattr(owner, name, faulty)
process.warm_up = lambda *_: None  # or the fault would strike its practice refit
main()
