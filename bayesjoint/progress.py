"""One line that says what is taking long. It shows in a terminal or a notebook, and goes when the work is done."""

import multiprocessing
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import wraps

#: The seconds before the line appears, and between its updates.
_DELAY = 2.0
_INTERVAL = 0.25

type Show = Callable[[str], object]


@dataclass(eq=False)
class Task:
    """A piece of work. The line names the outermost, and the innermost that has a note."""

    name: str
    note: str = ""


def _in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


def is_watched() -> bool:
    """Tell whether someone can see progress. A worker process leaves that to its parent."""
    is_terminal = sys.stderr is not None and sys.stderr.isatty()
    return (is_terminal or _in_notebook()) and multiprocessing.parent_process() is None


@contextmanager
def _terminal_line() -> Iterator[Show]:
    from rich.console import Console
    from rich.live import Live
    from rich.text import Text

    with Live(console=Console(stderr=True), transient=True, auto_refresh=False, redirect_stdout=False) as live:
        yield lambda line: live.update(Text(line, no_wrap=True), refresh=True)


@contextmanager
def _notebook_line() -> Iterator[Show]:
    handle = sys.modules["IPython.display"].display({"text/plain": ""}, raw=True, display_id=True)
    try:
        yield lambda line: handle.update({"text/plain": line}, raw=True)
    finally:
        handle.update({"text/plain": ""}, raw=True)


class _Line:
    """All threads' tasks, and the thread that shows them."""

    def __init__(self) -> None:
        self.tasks: list[Task] = []
        self._lock = threading.Lock()
        self._started = 0.0
        self._running: tuple[threading.Thread, threading.Event] | None = None

    def add(self, task: Task) -> None:
        with self._lock:
            self.tasks.append(task)
            if len(self.tasks) == 1:
                self._started = time.monotonic()
                self.start()

    def remove(self, task: Task) -> None:
        with self._lock:
            self.tasks.remove(task)
            if not self.tasks:
                self.stop()

    def start(self) -> None:
        if self.tasks and self._running is None:
            done = threading.Event()
            self._running = threading.Thread(target=self._show, args=(done,), daemon=True), done
            self._running[0].start()

    def stop(self) -> None:
        if self._running:
            (thread, done), self._running = self._running, None
            done.set()
            thread.join()

    def _show(self, done: threading.Event) -> None:
        if done.wait(_DELAY):
            return
        with _notebook_line() if _in_notebook() else _terminal_line() as show:
            while tasks := self.tasks.copy():
                notes = [task.note for task in tasks if task.note]
                show(f"{': '.join([tasks[0].name, *notes[-1:]])} ({time.monotonic() - self._started:.0f} s)")
                if done.wait(_INTERVAL):
                    break


_LINE = _Line()


@contextmanager
def working(name: str, note: str = "") -> Iterator[Task]:
    """Show that some work goes on, once it has taken a while."""
    task = Task(name, note)
    if not is_watched():
        yield task
        return
    _LINE.add(task)
    try:
        yield task
    finally:
        _LINE.remove(task)


@contextmanager
def hidden() -> Iterator[None]:
    """Make way for another library's progress bar."""
    _LINE.stop()
    try:
        yield
    finally:
        _LINE.start()


def shown[**P, R](name: str) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Make a function's calls `working`."""

    def decorate(function: Callable[P, R]) -> Callable[P, R]:
        @wraps(function)
        def call(*arguments: P.args, **options: P.kwargs) -> R:
            with working(name):
                return function(*arguments, **options)

        return call

    return decorate


def counted[T](items: Iterable[T], total: int, what: str) -> Iterator[T]:
    """Show how many of some items have been taken."""
    with working("Working", f"0 of {total:,} {what}") as task:
        for count, item in enumerate(items, 1):
            yield item
            task.note = f"{count:,} of {total:,} {what}"
