"""Keeps gRPC, SQLite and the sender's thread in a safe state while the process forks."""

import os
import threading
import weakref


class ForkAware:
    """Subclasses call `watch_forks` once they are built. None may take another's lock while it holds its own."""

    def watch_forks(self) -> None:
        with _lock:
            _watched.add(self)

    def before_fork(self) -> None:
        """Waits until no thread is inside the object, and keeps them out."""

    def after_fork_in_parent(self) -> None:
        """Lets the threads in again."""

    def after_fork_in_child(self) -> None:
        """Replaces whatever the child must not share with its parent."""


_lock = threading.Lock()
_watched: weakref.WeakSet[ForkAware] = weakref.WeakSet()
_paused: list[ForkAware] = []


def _before() -> None:
    _lock.acquire()
    for member in list(_watched):
        member.before_fork()
        _paused.append(member)


def _after(*, child: bool) -> None:
    try:
        while _paused:
            member = _paused.pop()
            (member.after_fork_in_child if child else member.after_fork_in_parent)()
    finally:
        _lock.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_before, after_in_parent=lambda: _after(child=False), after_in_child=lambda: _after(child=True)
    )
