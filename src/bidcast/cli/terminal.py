"""Writing to the terminal: results to standard output, all else to standard error."""

import logging
import signal
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import chain
from types import FrameType

from bidcast.model.text import printable
from bidcast.runtime.clock import CLOCK

_Draw = Callable[[str, int, int | None, str], None]  # the stage, done, total, and a note below

_QUIET_SECONDS, _SLOW_SECONDS = 0.5, 3
_UNITS = ((86_400, "days"), (3_600, "h"), (60, "min"), (1, "s"))
_BLOCK = 1 << 20


def notice(message: str) -> None:
    """One line on standard error."""
    print(f"bidcast: {printable(message)}", file=sys.stderr, flush=True)


class NoticeHandler(logging.Handler):
    """Shows log records as notices."""

    def emit(self, record: logging.LogRecord) -> None:
        notice(record.getMessage())


def write_utf8(text: str) -> None:
    """JSON or CSV on standard output, whatever the locale."""
    sys.stdout.flush()
    blocks = (text[at : at + _BLOCK] for at in range(0, len(text), _BLOCK))
    for block in chain(blocks, "\n"):
        data = memoryview(block.encode())
        while data:  # an unbuffered stream may take only part
            data = data[sys.stdout.buffer.write(data) :]


class ProgressLine:
    """A ``progress(stage, done, total)`` that draws a bar once the work has taken a while.

    After a few seconds it adds an estimate, and what ``quicker`` says of the stage.
    """

    def __init__(self, stack: ExitStack) -> None:
        self.quicker: Callable[[str], str | None] = lambda stage: None
        self._stack, self._visible = stack, sys.stderr.isatty()
        self._draw: _Draw | None = None
        self._opened, self._begun = time.monotonic(), CLOCK.now()
        self._stage: tuple[str, int | None] | None = None
        self._stage_begun, self._done = self._begun, 0

    def __call__(self, stage: str, done: int, total: int | None) -> None:
        if not self._visible:
            return
        now = CLOCK.now()  # which leaves out compiling: that says nothing about the work
        if (stage, total) != self._stage or done < self._done:
            self._stage, self._stage_begun = (stage, total), now
        self._done = done
        if time.monotonic() - self._opened > _QUIET_SECONDS:
            self._draw = self._draw or _start_bar(self._stack)
            slow = now - self._begun > _SLOW_SECONDS
            notes = (time_left(now - self._stage_begun, done, total), self.quicker(stage))
            self._draw(stage, done, total, " ".join(filter(None, notes)) if slow else "")


def time_left(seconds: float, done: int, total: int | None) -> str | None:
    """A sentence on what is left of a stage that has run so long, if its pace can be told.

    >>> time_left(6, 5, 1000), time_left(4, 0, 100)
    ('About 20 min left in this stage.', 'Perhaps 7 min left in this stage, or more.')
    """
    if total is None or total <= max(done, 1) or seconds < 1:
        return None
    left = seconds * (total - done) / max(done, 1)
    size, unit = next((size, unit) for size, unit in _UNITS if left >= 2 * size or size == 1)
    span = f"{max(round(left / size), 1):,} {unit} left in this stage"
    return f"About {span}." if done else f"Perhaps {span}, or more."


@contextmanager
def progress_bar() -> Iterator[ProgressLine]:
    """Give a progress line, and wipe it afterwards. Only a terminal shows it."""
    with ExitStack() as stack:
        yield ProgressLine(stack)


def _start_bar(stack: ExitStack) -> _Draw:
    from rich import progress as bars
    from rich.console import Console, RenderableType
    from rich.text import Text

    class BarWithNote(bars.Progress):
        """A progress bar with a line of text below it."""

        def get_renderables(self) -> Iterator[RenderableType]:
            yield from super().get_renderables()
            yield from (Text(task.fields["note"]) for task in self.tasks if task.fields["note"])

    bar = BarWithNote(
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.TaskProgressColumn(),
        bars.TimeElapsedColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    )
    stack.enter_context(bar)

    def draw(stage: str, done: int, total: int | None, note: str) -> None:
        stage = printable(stage)
        if not bar.tasks or (bar.tasks[0].description, bar.tasks[0].total) != (stage, total):
            for task in bar.task_ids:
                bar.remove_task(task)
            bar.add_task(stage, total=total, note=note)
        bar.update(bar.task_ids[0], completed=done, note=note)

    return draw


def stop_on_sigterm() -> None:
    """Have SIGTERM act as Ctrl-C does, even in a script's background job, which ignores that."""

    def interrupt(number: int, frame: FrameType | None) -> None:
        handler = signal.getsignal(signal.SIGINT)
        (handler if callable(handler) else signal.default_int_handler)(signal.SIGINT, frame)

    signal.signal(signal.SIGTERM, interrupt)
