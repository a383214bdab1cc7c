"""Agreement between processes. The first alone touches files, and tells the others."""

import json
import traceback
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import NamedSharding, PartitionSpec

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

    def decide(self, action: Callable[[], T]) -> T:
        """Run `action` on the first process, and give all its result, which JSON must hold."""
        return json.loads(self._all_texts(json.dumps(self.lead(action)))[0])

    def placed(self, arrays: list[Any], mesh: Any) -> list[Any]:
        """A copy on every device, made once. Several processes pass theirs at each call instead."""
        if self.several:
            return [
                x if jnp.issubdtype(x.dtype, jax.dtypes.prng_key) else np.asarray(x) for x in arrays
            ]
        return jax.device_put(arrays, NamedSharding(mesh, PartitionSpec()))

    def gather(self, leaves: list[jax.Array]) -> list[np.ndarray]:
        """The whole of arrays that are split over the devices, on every process."""
        if self.several:
            return multihost_utils.process_allgather(leaves, tiled=True)
        return jax.device_get(leaves)

    def share(self, array: np.ndarray) -> None:
        """Overwrite `array` with the first process's. It goes as bytes, to keep any dtype."""
        if self.several and array.size:
            raw = array.reshape(-1).view(np.uint8)
            raw[:] = multihost_utils.broadcast_one_to_all(raw)

    def require_same(self, description: str) -> None:
        """Refuse to go on if the processes were given different studies."""
        if len(set(self._all_texts(description))) > 1:
            raise ValueError(
                "The processes disagree about the study. Call replicate with the same fn, key, "
                "grid and sizes on every one."
            )

    def _first_failure(self, failure: str) -> str:
        for process, text in enumerate(self._all_texts(failure)):
            if text:
                return f"Process {process} stopped the study. {text}"
        return ""

    def _all_texts(self, text: str) -> list[str]:
        """Every process's text. A broadcast from any but the first hung on JAX 0.12."""
        if not self.several:
            return [text]
        raw = np.frombuffer(text.encode(), np.uint8)
        sizes = np.ravel(multihost_utils.process_allgather(np.array([len(raw)], np.int32)))
        if not sizes.any():
            return [""] * len(sizes)
        rows = multihost_utils.process_allgather(np.pad(raw, (0, sizes.max() - len(raw))))
        return [row[:size].tobytes().decode() for row, size in zip(rows, sizes, strict=True)]
