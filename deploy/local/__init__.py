"""Real Apache Kafka and Redis on loopback, without Docker. Standard library only."""

from .errors import ServiceError
from .kafka import KafkaServer
from .ports import HOST, free_port
from .redis import RedisServer

__all__ = ["HOST", "KafkaServer", "RedisServer", "ServiceError", "free_port"]
