"""What the daemon says, over MQTT and HTTP, and who may ask it."""
