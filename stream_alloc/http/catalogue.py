"""The experiments that a server has now. They come and go while it runs."""

from stream_alloc.http.backend import Problem
from stream_alloc.http.routes import ExperimentRoutes
from stream_alloc.record.watching import ExperimentFiles


class ServedExperiments:
    """Knows which of the files' experiments are `running`."""

    def __init__(self, files: ExperimentFiles) -> None:
        self.files = files
        self.running: dict[str, ExperimentRoutes] = {}
        self._has_started = False

    @property
    def are_tried(self) -> bool:
        """Whether each experiment is running, or has failed."""
        watched = self.files.experiments.values()
        return all(each.name in self.running or each.fault for each in watched)

    @property
    def are_ready(self) -> bool:
        """Whether the server is of use. A broken experiment must not have the others shunned."""
        backends = [each.backend for each in self.running.values()]
        if self.are_tried and not any(each.is_starting for each in backends):
            self._has_started = True
        is_empty = not self.files.experiments and not self.files.faults
        return self._has_started and (is_empty or any(each.is_ready for each in backends))

    def is_up(self, name: str) -> bool:
        return name in self.running and self.running[name].backend.is_ready

    def routes_of(self, name: str) -> ExperimentRoutes:
        if name not in self.running:
            raise not_running(name)
        return self.running[name]


def not_running(name: str) -> Problem:
    return Problem(503, f"{name} is not running: the server's log says why")
