"""The reporter as a worker's service. It publishes the results, and sends the rules' events."""

from collections.abc import Callable

from stream_alloc.analysis.published import KeyedRecord
from stream_alloc.errors import UserError
from stream_alloc.experiment import Experiment
from stream_alloc.flow.output_buffer import CONTROL, Address, OutputRecord
from stream_alloc.kafka.broker import Broker
from stream_alloc.kafka.publisher import publish
from stream_alloc.kafka.retry import retry_with_backoff
from stream_alloc.kafka.topics import RESULTS, create_results_topic
from stream_alloc.record.address import RecordAddress
from stream_alloc.reporter.process import ReadingProcess
from stream_alloc.reporter.service import ReporterService, RuleOutlet


def reporter_service(
    broker: Broker,
    address: RecordAddress,
    controls: Callable[[], int | None],
    in_force: Callable[[], Experiment | None],
) -> ReporterService:
    """Make the service. Both callables give None while another worker reports."""

    async def write(target: Address, outputs: list[OutputRecord]) -> None:
        async def attempt() -> None:
            async with broker.producer() as producer:
                await publish(producer, broker, {target: outputs})

        try:
            await retry_with_backoff("the reporter", attempt)
        except UserError as error:
            remedy = f"The worker must be allowed to write to {broker.topic(target.topic)}"
            raise UserError(f"{error}. {remedy}. The experiment runs on meanwhile") from None

    async def create_topic() -> None:
        async with broker.admin() as admin:
            await create_results_topic(admin, broker)

    async def prepare() -> None:
        try:
            await retry_with_backoff("the reporter", create_topic)
        except UserError as error:
            remedy = "Run `stream-alloc create-topics` as a user who may create topics"
            raise UserError(f"{error}. {remedy}. The experiment runs on meanwhile") from None

    async def send_results(records: list[KeyedRecord]) -> None:
        await write(Address(RESULTS, 0), [OutputRecord(key, body) for key, body in records])

    async def send_control(event: bytes) -> None:
        await write(CONTROL, [OutputRecord(None, event)])

    rules = RuleOutlet(in_force, send_control)
    return ReporterService(ReadingProcess(address), controls, send_results, prepare, rules=rules)
