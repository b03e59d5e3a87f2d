"""Runs stop where they need a scan, so that the runs of several penalties can share each pass over A."""

from collections.abc import Generator, Iterator, Sequence
from typing import Any

from bpiree_dist.methods.base import Report
from bpiree_dist.methods.working_set.scan import Request
from bpiree_dist.methods.working_set.workers import Scanning, Workers

Work = Generator[Request | Report, Any]
"""A whole run. It is sent the findings for each request, and None after a report."""


def together(works: Sequence[Work], workers: Workers) -> Iterator[tuple[int, Report]]:
    """Reports, each with its run's position. None is passed on until all the runs' states are whole."""
    unfinished = dict(enumerate(works))
    while unfinished:
        reports, replies = {}, dict.fromkeys(unfinished)
        while replies:
            requests = {}
            for position, reply in replies.items():
                try:
                    step = unfinished[position].send(reply)
                except StopIteration:
                    del unfinished[position]
                    continue
                if isinstance(step, Report):
                    reports[position] = step
                else:
                    requests[position] = step
            replies = dict(zip(requests, workers.scan(list(requests.values())), strict=True))
        yield from sorted(reports.items())


def alone[Value](work: Scanning[Value], workers: Workers) -> Value:
    try:
        request = next(work)
        while True:
            request = work.send(workers.scan([request])[0])
    except StopIteration as end:
        return end.value
