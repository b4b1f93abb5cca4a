"""Keeps a floor for sequence numbers, and the state of a graceful restart, from one run to the next."""

import os
import time
from pathlib import Path

import msgspec

from qosd.base.driver import PersistentState, RestartState
from qosd.base.errors import UserError
from qosd.config.settings import Settings

_VERSION = 1
_RESERVED = 1 << 32  # Days of packets, yet only four seconds ahead of the clock if the file is then lost.
_LOW_HALF = 0xFFFFFFFF
_SENT_AFTER_SAVING = 1 << 16


class _State(msgspec.Struct, frozen=True):
    version: int = _VERSION
    sequence: int = 0
    grace: RestartState | None = None
    left_by: str = ""


class StateFile:
    """Reads and writes the file, or raises UserError. Only keys and graceful restarts need one."""

    def __init__(self, settings: Settings) -> None:
        self._path = Path(settings.state_file or f"{settings.control_socket}.state")
        self._router_id = int(settings.router_id)
        self._readable = True
        # The clock serves when the file is lost, and the file when the clock is set back (RFC 7166 4.1).
        self.memory = PersistentState(_sequence_from_clock())
        self._saved_at = 0

    def load(self) -> None:
        try:
            state = msgspec.json.decode(self._path.read_bytes(), type=_State)
        except FileNotFoundError:
            return
        except (OSError, ValueError, RecursionError, msgspec.DecodeError) as error:
            self._readable = False
            raise UserError(f"{self._path} cannot be read, so it is left alone: {error}") from None
        if state.version > _VERSION or not 0 <= state.sequence < 1 << 63:
            self._readable = False
            raise UserError(f"{self._path} is not from this version of qosd, so it is left alone")
        grace = state.grace if state.left_by == self._identity() else None
        sequence = state.sequence + _SENT_AFTER_SAVING
        if grace is None and sequence & _LOW_HALF > _LOW_HALF // 2:
            sequence = (sequence | _LOW_HALF) + 1  # So that the low half does not wrap while we run.
        # FRR 10.3 wants the low half to keep rising, so only the high half catches up with the clock.
        sequence += max(self.memory.sequence - sequence, 0) + _LOW_HALF & ~_LOW_HALF
        self.memory = PersistentState(sequence, grace)
        if state.grace:
            self.save(self.memory.sequence)

    def is_due(self, sequence: int) -> bool:
        return sequence > self._saved_at + _RESERVED // 2

    def save(self, sequence: int, grace: RestartState | None = None) -> None:
        self._saved_at = sequence
        if not self._readable:
            raise UserError(f"{self._path} is not a state file that this qosd can read; remove it")
        state = _State(_VERSION, sequence + _RESERVED, grace, self._identity())
        draft = self._path.with_name(f"{self._path.name}.{os.getpid()}")
        try:
            draft.unlink(missing_ok=True)
            with draft.open("xb") as file:
                file.write(msgspec.json.encode(state))
                file.flush()
                os.fsync(file.fileno())
            draft.replace(self._path)
        except OSError as error:
            raise UserError(f"cannot write the state file {self._path}: {error.strerror}") from None

    def _identity(self) -> str:
        """Identifies the router, boot and namespace, since a graceful restart relies on their routes."""
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{self._router_id} {boot} {os.stat('/proc/self/ns/net').st_ino}"


def _sequence_from_clock() -> int:
    """Rises with the time, and leaves room for three billion packets before its low half wraps."""
    now = time.time_ns()
    return now & ~_LOW_HALF | (now & _LOW_HALF) >> 2
