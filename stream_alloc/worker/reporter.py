"""The reporter as a worker's service. It publishes the results on their own topic."""

from collections.abc import Callable

from stream_alloc.analysis.published import KeyedRecord
from stream_alloc.errors import UserError
from stream_alloc.flow.output_buffer import Address, OutputRecord
from stream_alloc.kafka.broker import Broker
from stream_alloc.kafka.publisher import publish
from stream_alloc.kafka.retry import retry_with_backoff
from stream_alloc.kafka.topics import RESULTS, create_results_topic
from stream_alloc.record.address import RecordAddress
from stream_alloc.reporter.process import ReadingProcess
from stream_alloc.reporter.service import ReporterService


def reporter_service(
    broker: Broker, address: RecordAddress, controls: Callable[[], int | None]
) -> ReporterService:
    async def create_topic() -> None:
        async with broker.admin() as admin:
            await create_results_topic(admin, broker)

    async def prepare() -> None:
        try:
            await retry_with_backoff("the reporter", create_topic)
        except UserError as error:
            remedy = "Run `stream-alloc create-topics` as a user who may create topics"
            raise UserError(f"{error}. {remedy}. The experiment runs on meanwhile") from None

    async def send(records: list[KeyedRecord]) -> None:
        outputs = [OutputRecord(key, body) for key, body in records]

        async def attempt() -> None:
            async with broker.producer() as producer:
                await publish(producer, broker, {Address(RESULTS, 0): outputs})

        try:
            await retry_with_backoff("the reporter", attempt)
        except UserError as error:
            remedy = f"The worker must be allowed to write to {broker.topic(RESULTS)}"
            raise UserError(f"{error}. {remedy}. The experiment runs on meanwhile") from None

    return ReporterService(ReadingProcess(address), controls, send, prepare)
