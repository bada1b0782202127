"""Wire protocols in and out: MQTT, IEEE C37.118, IEC 60870-5-104 and DNP3.

Internal: the public side of this folder is the configuration and the topics. It imports `grid` alone.
"""
