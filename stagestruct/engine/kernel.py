"""Running a kernel over any number of lanes, with one compilation."""

import math
import threading
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from stagestruct.engine.fusing import fused, jit, reading

# A CPU batch fits the cache; several go into a call, to spread its overhead.
_CPU_WIDTH, _CPU_BATCHES = 64, 64
# Enough lanes to fill a GPU. Not tuned on one.
_ACCELERATOR_WIDTH = 32768


def _platform() -> str:
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return getattr(device, "platform", device) or jax.default_backend()


def is_accelerated() -> bool:
    return _platform() != "cpu"


@dataclass(frozen=True)
class Gathered:
    """`array[..., index]` for a kernel, which gathers it a piece at a time, within the cache."""

    array: np.ndarray
    index: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.array.shape[:-1], len(self.index))

    @property
    def dtype(self) -> np.dtype:
        return self.array.dtype


class Kernel:
    """`function(static, shared, *arrays)`, compiled for batches of a fixed width.

    The arrays and all results hold lanes on their last axis; `shared` is the same for all lanes.
    A call takes and returns NumPy arrays with any number of lanes.
    """

    def __init__(
        self, function: Callable[..., Any], width: int = _CPU_WIDTH, batches: int = _CPU_BATCHES
    ) -> None:
        # One trace serves both to find the results' shapes and to compile.
        self._function = jax.jit(function, static_argnums=0, inline=True)
        self._cpu_shape = width, width * batches
        self._compiled = jit(self._program, static=(0, 1))
        self._ready: set[Hashable] = set()
        self._compiling = threading.Lock()

    def shape(self, platform: str | None = None) -> tuple[int, int]:
        """Lanes in a batch, and in a call."""
        if (platform or _platform()) == "cpu":
            return self._cpu_shape
        return _ACCELERATOR_WIDTH, _ACCELERATOR_WIDTH

    def __call__(
        self, static: Hashable, shared: Any, *arrays: np.ndarray | Gathered, order: Any = "C"
    ) -> Any:
        """With `order="F"`, each lane's results lie together in memory."""
        width, most = self.shape()
        lanes = arrays[0].shape[-1]
        if not lanes:
            one = [jax.ShapeDtypeStruct((*a.shape[:-1], width), a.dtype) for a in arrays]
            shapes = self._function.eval_shape(static, shared, *one)
            return jax.tree.map(lambda s: np.empty((*s.shape[:-1], 0), s.dtype), shapes)
        results: Any = None
        buffers = [_aligned((*a.shape[:-1], most), a.dtype) for a in arrays]
        for start in range(0, lanes, most):
            count = min(most, lanes - start)
            batches = -(-count // width)
            for array, buffer in zip(arrays, buffers, strict=True):
                _load(buffer, array, slice(start, start + count), batches * width)
            leaves, tree = jax.tree.flatten(self._run(static, width, batches, shared, buffers))
            results = results or [np.empty((*a.shape[:-1], lanes), a.dtype, order) for a in leaves]
            # This waits for the kernel, so the buffers are free again after it.
            for result, leaf in zip(results, leaves, strict=True):
                result[..., start : start + count] = np.asarray(leaf)[..., :count]
        return jax.tree.unflatten(tree, results)

    def lowered(self, platform: str, static: Hashable, shared: Any, *arrays: np.ndarray) -> str:
        """The program that a platform would run, which need not be present."""
        width, most = self.shape(platform)
        shapes = [jax.ShapeDtypeStruct((*a.shape[:-1], most), a.dtype) for a in arrays]
        traced = self._compiled().trace(static, width, 1, shared, shapes)
        return traced.lower(lowering_platforms=(platform,)).as_text()

    def _run(self, static: Hashable, *arguments: Any) -> Any:
        if static in self._ready:
            return self._compiled()(static, *arguments)
        # Without the lock, every thread would compile a copy of its own.
        with self._compiling:
            result = self._compiled()(static, *arguments)
            self._ready.add(static)
            return result

    def _program(self, static: Hashable, width: int, *arguments: Any) -> Any:
        batches = partial(self._batches, static, width)
        return batches(*arguments) if width == _ACCELERATOR_WIDTH else fused(batches, *arguments)

    def _batches(self, static: Hashable, width: int, count: Any, shared: Any, arrays: Any) -> Any:
        def batch(k: Any) -> Any:
            parts = [lax.dynamic_slice_in_dim(a, k * width, width, -1) for a in arrays]
            return self._function(static, shared, *lax.optimization_barrier(parts))

        def fill(k: Any, results: Any) -> Any:
            def place(whole: Any, part: Any) -> Any:
                return lax.dynamic_update_slice_in_dim(whole, part, k * width, -1)

            return jax.tree.map(place, results, batch(k))

        count = reading((shared, arrays), count)
        most = arrays[0].shape[-1]
        shapes = jax.eval_shape(batch, 0)
        empty = jax.tree.map(lambda s: jnp.zeros((*s.shape[:-1], most), s.dtype), shapes)
        return lax.fori_loop(0, count, fill, empty)


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """JAX copies an array that is not aligned to 64 bytes."""
    size = math.prod(shape) * dtype.itemsize
    memory = np.empty(size + 64, np.uint8)
    offset = -memory.ctypes.data % 64
    return memory[offset : offset + size].view(dtype).reshape(shape)


def _load(buffer: np.ndarray, array: np.ndarray | Gathered, lanes: slice, used: int) -> None:
    count = lanes.stop - lanes.start
    if isinstance(array, Gathered):
        # Only this mode writes straight into the buffer.
        array.array.take(array.index[lanes], axis=-1, out=buffer[..., :count], mode="clip")
    else:
        buffer[..., :count] = array[..., lanes]
    # Copies of the last lane fill the last batch, so that padding takes no extra work.
    buffer[..., count:used] = buffer[..., count - 1 : count]
