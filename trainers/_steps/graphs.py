"""Replays a function's CUDA kernels without Python. A small network's step is mostly launches."""

import threading
import warnings
from collections.abc import Callable

import torch

# The check for waits is a global setting, and the cache must not be emptied during a capture.
_MUTEX = threading.Lock()


class Graphs:
    """The graphs of one device. They run in turn, and so share their memory."""

    def __init__(self, device: torch.device) -> None:
        self._device = device
        self._stream = torch.cuda.Stream(device)
        self._graphs: list[torch.cuda.CUDAGraph] = []

    def captured(self, function: Callable[[], None]) -> Callable[[], None]:
        """Call `function` once, and return its replay. One that waits for the host is returned."""
        own = torch.cuda.current_stream(self._device)
        self._stream.wait_stream(own)
        try:
            with _MUTEX, torch.cuda.device(self._device), torch.cuda.stream(self._stream):
                # A capture that fails halfway would leave torch's generators unusable.
                return function if _waits(function) else self._replay_of(function)
        finally:
            own.wait_stream(self._stream)

    def _replay_of(self, function: Callable[[], None]) -> Callable[[], None]:
        # A graph cannot use what the first call has left in the cache, nor free it while recording.
        torch.cuda.empty_cache()
        graph = torch.cuda.CUDAGraph()
        pool = self._graphs[0].pool() if self._graphs else None
        graph.capture_begin(pool=pool, capture_error_mode="thread_local")
        try:
            function()
        finally:
            graph.capture_end()
        self._graphs.append(graph)
        return graph.replay

    def close(self) -> None:
        """Give the graphs' memory back. torch cannot lend it to other tensors."""
        if self._graphs:
            self._graphs.clear()
            with _MUTEX:
                torch.cuda.empty_cache()


def _waits(function: Callable[[], None]) -> bool:
    """Call a function, and tell whether it made the host wait for the device."""
    before = torch.cuda.get_sync_debug_mode()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        torch.cuda.set_sync_debug_mode("warn")
        try:
            function()
        finally:
            torch.cuda.set_sync_debug_mode(before)
    return any("called a synchronizing" in str(one.message) for one in caught)
