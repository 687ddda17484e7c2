"""Real Apache Kafka, Redis and Prometheus on loopback, without Docker. Standard library only."""

from .cluster import KafkaCluster
from .errors import ServiceError
from .kafka import KafkaServer
from .ports import HOST, free_port
from .prometheus import PrometheusServer
from .proxy import Proxy
from .redis import RedisServer

__all__ = [
    "HOST",
    "KafkaCluster",
    "KafkaServer",
    "PrometheusServer",
    "Proxy",
    "RedisServer",
    "ServiceError",
    "free_port",
]
