"""What a Dask cluster knows of its tasks, and the futures of its executor do not say."""

import uuid
from collections.abc import Callable
from concurrent.futures import Executor, Future
from typing import Any
from weakref import WeakKeyDictionary


class Cluster:
    """The cluster of a Dask client, and the tasks that were submitted through this object."""

    def __init__(self, executor: Executor, client: Any) -> None:
        self._executor, self._client = executor, client
        self._keys: WeakKeyDictionary[Future[Any], str] = WeakKeyDictionary()

    @classmethod
    def behind(cls, executor: Executor) -> "Cluster | None":
        client = getattr(executor, "_client", None)
        return cls(executor, client) if hasattr(client, "nthreads") else None

    @property
    def is_in_process(self) -> bool:
        return getattr(self._client.scheduler, "address", "").startswith("inproc://")

    def threads(self) -> int:
        return sum(self._client.nthreads().values())

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        key = f"irjax-{uuid.uuid4().hex}"
        future = self._executor.submit(function, *arguments, key=key)
        self._keys[future] = key
        return future

    def unstarted(self, futures: list[Future[Any]]) -> list[Future[Any]]:
        """Those that no worker has begun. The scheduler counts a worker's queue as begun."""

        # Local, so that it is sent whole and the workers need no irjax.
        def begun(keys: list[str], dask_worker: Any) -> list[str]:
            states, tasks = (
                ("executing", "long-running", "memory", "error"),
                dask_worker.state.tasks,
            )
            return [key for key in keys if key in tasks and tasks[key].state in states]

        keys = [self._keys[future] for future in futures]
        answers = self._client.run(begun, keys, on_error="return").values()
        if not all(isinstance(answer, list) for answer in answers):
            return []  # A worker that does not answer may hold any of them.
        started = set().union(*answers)
        return [future for future in futures if self._keys[future] not in started]
