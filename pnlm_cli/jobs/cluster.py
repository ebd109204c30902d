"""Runs independent tasks on a dask.distributed cluster. Dask reschedules those of a lost worker."""

import logging
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from ..messages.errors import UserError, importing_extra
from ..messages.faults import summarise_error

CONNECT_SECONDS = 10
WORKER_WAIT_SECONDS = 3


def map_on_cluster(
    function: Callable[..., Any], tasks: Sequence[Any], shared: Any, address: str
) -> Iterator[tuple[int, Any]]:
    """As each task ends, yield its index, and `function(task, shared)` or the exception."""
    with importing_extra("--scheduler", "dask"):
        import dask
        import distributed
    try:
        client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        remedy = "start one with `dask scheduler`, and give the address that it prints"
        raise UserError(
            address, f"no Dask scheduler answers ({summarise_error(error)})", remedy
        ) from None
    with client:
        try:
            client.wait_for_workers(1, timeout=WORKER_WAIT_SECONDS)
        except TimeoutError:  # An adaptive cluster starts its workers once it has work.
            remedy = f"waiting for one; start it with `dask worker {address}`"
            logging.getLogger("pnlm").warning("%s: the cluster has no workers; %s", address, remedy)
        # One task holds `shared`, so that it crosses the network once per worker, and is made again
        # if its worker dies.
        shared_task = client.compute(dask.delayed(_Opaque(shared), traverse=False))
        futures = client.map(
            _call,
            [_Opaque(task) for task in tasks],
            function=function,
            shared=shared_task,
            pure=False,
        )
        indices = {future.key: index for index, future in enumerate(futures)}
        for future in distributed.as_completed(futures, loop=client.loop):
            try:
                result = future.result()
            except (Exception, distributed.CancelledError) as error:
                result = error
            future.release()  # Otherwise Dask would compute it again if its worker died.
            yield indices[future.key], result


class _Opaque:
    """Hides a value from Dask, which would otherwise take a dataclass apart and rebuild it."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _call(task: _Opaque, function: Callable[..., Any], shared: _Opaque) -> Any:
    return function(task.value, shared.value)
