"""Agreement between processes. The first alone touches files, and tells the others."""

import traceback
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils

T = TypeVar("T")


class Hosts:
    """The processes that own `devices`. With one process, every method is a plain call."""

    def __init__(self, devices: tuple[Any, ...]) -> None:
        processes = {device.process_index for device in devices}
        self.several = len(processes) > 1
        self.leading = not self.several or jax.process_index() == 0
        if processes != ({*range(jax.process_count())} if self.several else {jax.process_index()}):
            raise ValueError("devices must belong to this process alone, or span every process.")

    def together(self, action: Callable[[], T]) -> T:
        """Run `action` on every process. If it fails on one, all raise: none is left waiting."""
        try:
            result = action()
        except BaseException as error:
            self._first_failure("".join(traceback.format_exception_only(error)))
            raise
        if failure := self._first_failure(""):
            raise RuntimeError(failure)
        return result

    def lead(self, action: Callable[[], T]) -> T | None:
        """Run `action` on the first process. If it fails, all raise."""
        return self.together(action if self.leading else lambda: None)

    def gather(self, leaves: list[jax.Array]) -> list[np.ndarray]:
        """The whole of arrays that are split over the devices, on every process."""
        if self.several:
            return multihost_utils.process_allgather(leaves, tiled=True)
        return jax.device_get(leaves)

    def share(self, array: np.ndarray, source: int = 0) -> None:
        """Overwrite `array` with that of process `source`. It goes as bytes, to keep any dtype."""
        if self.several and array.size:
            raw = array.reshape(-1).view(np.uint8)
            raw[:] = multihost_utils.broadcast_one_to_all(raw, jax.process_index() == source)

    def require_same(self, description: str) -> None:
        """Refuse to go on if the processes were given different studies."""
        differs = np.array(self._share_text(description) != description)
        if self.several and multihost_utils.process_allgather(differs).any():
            raise ValueError(
                "The processes disagree about the study. Call replicate with the same fn, key, "
                "grid and sizes on every one."
            )

    def _first_failure(self, failure: str) -> str:
        failed = multihost_utils.process_allgather(np.array(bool(failure))) if self.several else ()
        for source in np.flatnonzero(failed).tolist():
            return f"Process {source} stopped the study. {self._share_text(failure, source)}"
        return ""

    def _share_text(self, text: str, source: int = 0) -> str:
        size = np.array([len(text.encode())])
        self.share(size, source)
        raw = np.resize(np.frombuffer(text.encode(), np.uint8), size[0])
        self.share(raw, source)
        return raw.tobytes().decode()
