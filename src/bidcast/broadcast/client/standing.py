"""What a client that stays connected has made of the last manifest, and when it tries again."""

import logging
from collections.abc import Callable

from bidcast.broadcast.errors import Declined
from bidcast.broadcast.wire.manifest import legible

log = logging.getLogger(__name__)

_FIRST_RETRY, _LONGEST_RETRY = 5.0, 300.0  # seconds after a release has failed


class Standing:
    """The manifest that needs no more transfer, if there is one, and why it is not in use."""

    def __init__(self, now: Callable[[], float]) -> None:
        self.manifest = b""  # its digest
        self.note = ""
        self.is_first = True  # no release has yet been taken, or has failed
        self.connect_at = 0.0
        self._now = now
        self._has_lapsed: Callable[[], bool] = lambda: False
        self._retry_seconds = _FIRST_RETRY

    def covers(self, manifest: bytes) -> bool:
        return manifest == self.manifest and not self._has_lapsed()

    def on_staged(self, manifest: bytes) -> None:
        self.manifest, self.is_first, self._has_lapsed = manifest, False, lambda: False

    def on_waiting(self, why: str) -> None:
        if why and why != self.note:
            log.warning("%s", why)
        self.note = legible(why)

    def on_success(self) -> None:
        self.note, self._retry_seconds = "", _FIRST_RETRY

    def on_failure(self, error: Exception, manifest: bytes | None) -> None:
        """Try again at growing intervals, or if it was declined, once the reason has gone.

        ``manifest`` is ``None`` if the client was not even admitted.
        """
        self.on_waiting(str(error))
        retry_at = self._now() + self._retry_seconds
        self._retry_seconds = min(2 * self._retry_seconds, _LONGEST_RETRY)
        self.manifest, self.is_first = manifest or b"", False
        if manifest is None:
            self.connect_at = retry_at
        if isinstance(error, Declined):
            self._has_lapsed = error.has_lapsed
        else:
            self._has_lapsed = lambda: self._now() >= retry_at

    def on_new_credentials(self) -> None:
        """The old ones may be why the server refused it."""
        self.connect_at = 0.0

    def forget(self) -> None:
        self.manifest = b""
