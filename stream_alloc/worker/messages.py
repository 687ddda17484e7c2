"""What `worker FOLDER` and the process of one of its experiments tell each other."""

from typing import Self

from msgspec import Struct
from pydantic import TypeAdapter

from stream_alloc.experiment import Experiment
from stream_alloc.experiment.wiring import Feed
from stream_alloc.worker.options import Options

_FEEDS = TypeAdapter(tuple[Feed, ...] | None)


class WorkerTask(Struct):
    """The one message to the process. It goes through a pipe, since it holds secrets."""

    definition: str
    feeds: bytes
    secret: str
    broker: str
    store: str
    options: Options

    @classmethod
    def of(
        cls, experiment: Experiment, secret: str, broker: str, store: str, options: Options
    ) -> Self:
        definition = experiment.model_dump_json(exclude_unset=True)
        feeds = _FEEDS.dump_json(experiment.feeds, exclude_unset=True)
        return cls(definition, feeds, secret, broker, store, options)

    def experiment(self) -> Experiment:
        feeds = _FEEDS.validate_json(self.feeds)
        return Experiment.model_validate_json(self.definition).model_copy(update={"feeds": feeds})


class WorkerNews(Struct):
    """A message from the process."""

    port: int | None = None  # of its health and metrics, once the log has accepted its definition
    fault: str | None = None  # why it is about to exit
