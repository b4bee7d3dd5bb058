"""Virtual time, and an event loop for each simulated process that runs on it."""

import asyncio
import heapq
from itertools import count


class Violation(AssertionError):
    """An invariant does not hold."""


class Clock:
    """Runs all events in the order of their times, and of their making.

    Each takes ``event_seconds``, so that even a busy loop moves time on.
    """

    def __init__(self, event_seconds=1e-6):
        self.now, self._event_seconds = 0.0, event_seconds
        self.failure = None
        self._events, self._order = [], count()

    def at(self, when, action):
        heapq.heappush(self._events, (when, next(self._order), action))

    def after(self, delay, action):
        self.at(self.now + delay, action)

    def fail(self, error):
        """End the run from inside a process, whose own code would catch an exception."""
        self.failure = self.failure or error

    def run(self, seconds, done=lambda: False):
        """Let time pass until ``done``, and say whether it came to that."""
        end, events = self.now + seconds, self._events
        while not done():
            if not events or events[0][0] > end:
                self.now = max(self.now, end)
                return False
            when, _, action = heapq.heappop(events)
            self.now = max(self.now + self._event_seconds, when)
            action()
            if self.failure:
                raise self.failure
        return True


class Killed(Exception):
    """What a killed process gets in place of any work on its disk."""


class ProcessLoop(asyncio.AbstractEventLoop):
    """One process's event loop. It can be frozen, as by SIGSTOP, and cut off from its disk.

    A job for a thread is done at once when its turn comes, and its result is held back for
    ``job_seconds()``. So a kill can fall between a write and the news of it.
    """

    def __init__(self, clock, job_seconds):
        self.clock, self.job_seconds = clock, job_seconds
        self.frozen = self.killed = False
        self.readers = {}
        self._held = []
        self._queues = {}  # the jobs of each executor that has only one thread

    def post(self, action, *args):
        """Run something from outside in this process, as soon as it is not frozen."""
        self.call_soon(action, *args)

    def thaw(self):
        self.frozen, held, self._held = False, self._held, []
        for handle in held:
            self._schedule(self.clock.now, handle)

    def time(self):
        return self.clock.now

    def call_soon(self, callback, *args, context=None):
        return self._schedule(self.clock.now, asyncio.Handle(callback, args, self, context))

    call_soon_threadsafe = call_soon

    def call_later(self, delay, callback, *args, context=None):
        return self.call_at(self.clock.now + delay, callback, *args, context=context)

    def call_at(self, when, callback, *args, context=None):
        return self._schedule(when, asyncio.TimerHandle(when, callback, args, self, context))

    def create_future(self):
        return asyncio.Future(loop=self)

    def create_task(self, coroutine, **options):
        return asyncio.Task(coroutine, loop=self, **options)

    def run_in_executor(self, executor, work):
        queue = [] if executor is None else self._queues.setdefault(executor, [])
        queue.append((work, future := self.create_future()))
        if len(queue) == 1:
            self.call_soon(self._work, queue)
        return future

    def add_reader(self, descriptor, callback):
        self.readers[descriptor] = callback
        descriptor.poll()

    def remove_reader(self, descriptor):
        self.readers.pop(descriptor, None)

    def remove_writer(self, descriptor):
        pass

    def get_debug(self):
        return False

    def is_closed(self):
        return False

    def call_exception_handler(self, context):
        if not self.killed:
            self.clock.fail(context.get("exception") or Violation(context["message"]))

    def _timer_handle_cancelled(self, handle):
        pass

    def _schedule(self, when, handle):
        self.clock.at(when, lambda: self._run(handle))
        return handle

    def _run(self, handle):
        if self.frozen:
            self._held.append(handle)
        elif not handle.cancelled():
            asyncio._set_running_loop(self)
            try:
                handle._run()
            finally:
                asyncio._set_running_loop(None)

    def _work(self, queue):
        work, future = queue[0]
        try:
            if self.killed:
                raise Killed
            outcome = future.set_result, work()
        except Exception as error:
            outcome = future.set_exception, error

        def report():
            queue.pop(0)
            if not future.done():
                outcome[0](outcome[1])
            if queue:
                self._work(queue)

        self.call_later(0 if self.killed else self.job_seconds(), report)
