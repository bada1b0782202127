"""MQTT 3.1.1: measurements in; events and retained documents out.

`link` keeps the one connection to the broker. `measurements`, `inbox` and `outbox` do no I/O.
"""

from gridmargin.adapters.mqtt.link import MqttLink
from gridmargin.adapters.mqtt.settings import MqttSettings

__all__ = ["MqttLink", "MqttSettings"]
