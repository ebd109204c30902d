"""Runs independent tasks on a dask.distributed cluster. Dask reschedules those of a lost worker."""

import logging
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from ..messages.errors import UserError, brief, missing_extra

CONNECT_SECONDS = 10
PATIENCE_SECONDS = 3


def results(
    function: Callable[..., Any], tasks: Sequence[Any], shared: Any, address: str
) -> Iterator[tuple[int, Any]]:
    """For each task as it ends: its index, and `function(task, shared)` or the exception."""
    try:
        import dask
        import distributed
    except ImportError:
        raise missing_extra("--scheduler", "dask") from None
    try:
        client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        remedy = "start one with `dask scheduler`, and give the address that it prints"
        raise UserError(address, f"no Dask scheduler answers ({brief(error)})", remedy) from None
    with client:
        try:
            client.wait_for_workers(1, timeout=PATIENCE_SECONDS)
        except TimeoutError:  # an adaptive cluster starts them once it has work
            remedy = f"waiting for one; start it with `dask worker {address}`"
            logging.getLogger("pnlm").warning("%s: the cluster has no workers; %s", address, remedy)
        # One task holds `shared`, so that it crosses the network once per worker, and is made again
        # if its worker dies.
        held = client.compute(dask.delayed(_Sealed(shared), traverse=False))
        futures = client.map(
            _call, [_Sealed(task) for task in tasks], function=function, shared=held, pure=False
        )
        indices = {future.key: index for index, future in enumerate(futures)}
        for future in distributed.as_completed(futures, loop=client.loop):
            try:
                result = future.result()
            except (Exception, distributed.CancelledError) as error:
                result = error
            future.release()  # or Dask would compute it again when its worker dies
            yield indices[future.key], result


class _Sealed:
    """Dask looks inside dataclasses and containers, and rebuilds them. It leaves this alone."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _call(task: _Sealed, function: Callable[..., Any], shared: _Sealed) -> Any:
    return function(task.value, shared.value)
