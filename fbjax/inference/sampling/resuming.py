"""Keeping a run in a checkpoint, and going on from one."""

import time
from typing import Any

import jax
import numpy as np

from fbjax import _checks
from fbjax._numerics.sharding import from_each_device


class ForeignCheckpointError(ValueError):
    """The checkpoint was written by another run."""


class Keeper:
    """Saves a session every few ``seconds``, in a checkpoint that must be empty or have this ``fingerprint``.

    The processes of a ``mesh`` all make the same calls, and one of them writes.
    """

    def __init__(self, checkpoint: Any, fingerprint: np.ndarray, mesh: Any, seconds: float):
        self.checkpoint = checkpoint
        self.fingerprint = fingerprint
        self.mesh = mesh
        self.seconds = seconds
        self.writes = mesh is None or mesh.devices.flat[0].process_index == jax.process_index()
        self.saved_at = -np.inf
        self.warned = False
        self.found = checkpoint.load()
        self._require_own()

    def _require_own(self) -> None:
        foreign = self.found is not None and not np.array_equal(self.found.get("fingerprint", ()), self.fingerprint)
        if from_each_device(foreign, self.mesh).any():
            raise ForeignCheckpointError(
                "the checkpoint is of another run (other data, model, prior, settings or key): delete it, or name "
                "another"
            )
        progress = 0 if self.found is None else self.found["counters"][0]
        if np.ptp(from_each_device(progress, self.mesh)):
            raise ValueError("the processes do not all see the same checkpoint: put it on a disk that they share")

    def resume(self, session: Any) -> None:
        if self.found is not None:
            session.restore(self.found)

    def save_if_due(self, session: Any) -> None:
        # Gathering the state takes every process, so they must not each go by their own clock.
        if not from_each_device(time.monotonic() - self.saved_at > self.seconds, self.mesh).any():
            return
        state = session.state() | {"fingerprint": self.fingerprint}
        try:
            if self.writes:
                self.checkpoint.save(state)
        except OSError as error:
            if not self.warned:
                message = f"the checkpoint could not be saved ({error}): sampling goes on without it"
                _checks.warn(message)
            self.warned = True
        self.saved_at = time.monotonic()
