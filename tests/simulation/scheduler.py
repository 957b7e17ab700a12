"""Simulated time. Every thread of every process is a greenlet, so a seed decides the whole order of events."""

import heapq
import itertools
from concurrent.futures import Future

from greenlet import getcurrent, greenlet

from stream_tatsi.service.runtime import Runtime


class Killed(BaseException):
    """Unwinds a dead process's threads. Nothing that they do on the way out has any effect."""


class Scheduler:
    def __init__(self, epoch):
        self.now, self.epoch, self.current = 1000.0, epoch - 1000.0, None
        self._events, self._order, self.main = [], itertools.count(), getcurrent()
        self.numbers = itertools.count(1)

    def after(self, seconds, action):
        heapq.heappush(self._events, (self.now + seconds, next(self._order), action))

    def run(self, seconds, until=lambda: False):
        """Whether the condition came true. It is looked at once a second."""
        end = self.now + seconds
        while self.now < end and not until():
            stop = min(self.now + 1, end)
            while self._events and self._events[0][0] <= stop:
                self.now, _, action = heapq.heappop(self._events)
                action()
            self.now = stop
        return until()


class Process(Runtime):
    def __init__(self, scheduler, name, refit_seconds=lambda: 0.2):
        self.scheduler, self.name, self._refit_seconds = scheduler, name, refit_seconds
        self.alive, self.paused_until, self.steps_left = True, 0.0, None
        self._threads = []

    def now(self):
        return self.scheduler.now

    def wall(self):
        return self.scheduler.epoch + self.scheduler.now

    def unique_number(self):
        return next(self.scheduler.numbers)

    def sleep(self, seconds):
        if not self.alive:
            raise Killed
        self._wake(getcurrent(), seconds)
        self.scheduler.main.switch()

    def step(self, seconds=0.002):
        """Something that the outside can see is about to happen: a place to be killed, or paused."""
        if self.steps_left is not None and self.alive:
            self.steps_left -= 1
            if self.steps_left <= 0:
                self.kill()
        self.sleep(seconds)

    def spawn(self, name, work):
        task = Future()

        def run():
            try:
                task.set_result(work())
            except Killed:
                pass
            except Exception as error:
                task.set_exception(error)

        self._threads = [thread for thread in self._threads if not thread.dead]
        self._threads.append(thread := greenlet(run, self.scheduler.main))
        thread.name, thread.hung_until = name, 0
        self._wake(thread, 0)
        return task

    def refit(self, work):
        self.scheduler.after(self._refit_seconds(), lambda: self.alive and work())

    def hang(self, name, seconds):
        for thread in self._threads:
            if thread.name == name:
                thread.hung_until = self.scheduler.now + seconds

    def kill(self):
        self.alive = False
        self.scheduler.after(0, self.unwind)

    def unwind(self):
        for thread in self._threads:
            if thread:
                thread.throw(Killed)

    def _wake(self, thread, seconds):
        def resume():
            if self.alive and (until := max(self.paused_until, thread.hung_until)) > self.scheduler.now:
                self._wake(thread, until - self.scheduler.now)
            elif self.alive:
                self.scheduler.current = self
                thread.switch()

        self.scheduler.after(seconds, resume)
