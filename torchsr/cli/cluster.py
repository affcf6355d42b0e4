"""The connection to a Dask cluster."""

import logging
import warnings
from collections.abc import Iterator
from concurrent.futures import CancelledError, Executor
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter

Scheduler = Annotated[
    str | None, Parameter(help="The address of a Dask scheduler, such as tcp://HOST:8786, whose workers compute.")
]
_PATIENCE = 4  # seconds


@dataclass(frozen=True)
class Cluster:
    """Workers that run tasks."""

    executor: Executor
    _client: Any

    def threads(self) -> int:
        """How many tasks can run at once, as of now."""
        return sum(self._client.nthreads().values())

    @property
    def is_connected(self) -> bool:
        return self._client.status == "running"


@contextmanager
def connect(address: str | None) -> Iterator[Cluster | None]:
    """The cluster at `address`, if there is one. Leaving the block cancels what is left of its tasks."""
    if address is None:
        yield None
        return
    from torchsr.io.frame import import_extra

    distributed = import_extra("distributed", "dask", Path("--scheduler"))
    with _without_logs(), _open_client(distributed, address) as client:
        # Tasks are meant to carry pixels, and hashing those for a name would only cost time.
        warnings.filterwarnings("ignore", "Sending large graph")
        cluster = Cluster(client.get_executor(pure=False), client)
        if not cluster.threads():
            warnings.warn(f"waiting for a worker: start one with dask worker {address}", stacklevel=1)
        try:
            yield cluster
        except distributed.KilledWorker as error:
            raise OSError("workers died on the same task, as for lack of memory: use a smaller --tile") from error
        except Exception as error:
            if cluster.is_connected and not isinstance(error, CancelledError | distributed.comm.CommClosedError):
                raise
            raise ConnectionError(f"lost the scheduler at {address}: start it and run this again") from error


def _open_client(distributed: Any, address: str) -> Any:
    try:
        host, _ = distributed.comm.get_address_host_port(address)
    except (ValueError, NotImplementedError):
        host = None
    if not host:
        raise ValueError(f"--scheduler must be an address such as tcp://HOST:8786, not {address!r}")
    try:
        return distributed.Client(address, timeout=_PATIENCE, set_as_default=False)
    except OSError as error:
        raise ConnectionError(
            f"no Dask scheduler answers at {address}: check the address, or start one with dask scheduler"
        ) from error


@contextmanager
def _without_logs() -> Iterator[None]:
    """Dask logs a traceback for each failure that it also raises."""
    loggers = [logging.getLogger(name) for name in ("distributed", "distributed.client", "tornado.application")]
    levels = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(logging.CRITICAL + 1)
        yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
