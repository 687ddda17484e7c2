"""Real Apache Kafka and Redis on loopback, without Docker. Standard library only."""

from .cluster import KafkaCluster
from .errors import ServiceError
from .kafka import KafkaServer
from .ports import HOST, free_port
from .proxy import Proxy
from .redis import RedisServer

__all__ = [
    "HOST",
    "KafkaCluster",
    "KafkaServer",
    "Proxy",
    "RedisServer",
    "ServiceError",
    "free_port",
]
