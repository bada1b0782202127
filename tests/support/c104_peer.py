"""lib60870, through c104, as a station or a master. Calls arrive as JSON lines on standard input."""

import json
import os
import sys
import time
from datetime import datetime

import c104

# c104 writes its time tags in the local zone.
os.environ["TZ"] = "UTC"
time.tzset()

INFORMATION = {
    "M_SP": lambda value, *rest: c104.SingleInfo(bool(value), *rest),
    "M_DP": lambda value, *rest: c104.DoubleInfo(c104.Double(value), *rest),
    "M_ST": lambda value, *rest: c104.StepInfo(c104.Int7(value[0]), value[1], *rest),
    "M_ME_NA": lambda value, *rest: c104.NormalizedInfo(c104.NormalizedFloat(value), *rest),
    "M_ME_TD": lambda value, *rest: c104.NormalizedInfo(c104.NormalizedFloat(value), *rest),
    "M_ME_NB": lambda value, *rest: c104.ScaledInfo(c104.Int16(value), *rest),
    "M_ME_TE": lambda value, *rest: c104.ScaledInfo(c104.Int16(value), *rest),
    "M_ME": lambda value, *rest: c104.ShortInfo(value, *rest),
}


class Calls:
    def serve(self, port, points, tls=None):
        security = None
        if tls:
            security = c104.TransportSecurity(validate=True, only_known=False)
            security.set_certificate(tls["cert"], tls["key"])
            security.set_ca_certificate(tls["ca"])
        self.server = c104.Server(ip="127.0.0.1", port=port, transport_security=security)
        for address, (type_name, value) in points.items():
            number, item = map(int, address.split("/"))
            station = self.server.get_station(number) or self.server.add_station(number)
            station.add_point(item, getattr(c104.Type, type_name))
            self.set(address, value)
        self.server.start()

    def set(self, address, value, quality=None, clock=None):
        point = self._point(address)
        build = next(build for start, build in INFORMATION.items() if point.type.name.startswith(start))
        flags = getattr(c104.Quality, quality) if quality else c104.Quality()
        point.info = build(value, flags, clock and datetime.fromisoformat(clock))

    def send(self, address, *information):
        self.set(address, *information)
        self._point(address).transmit(c104.Cot.SPONTANEOUS)

    def initialised(self, number):
        self.server.get_station(number).signal_initialized(c104.Coi.LOCAL_POWER_ON)

    def connect(self, port, number):
        def add_point(
            client: c104.Client, station: c104.Station, io_address: int, point_type: c104.Type
        ) -> None:
            station.add_point(io_address, point_type)

        self.client = c104.Client()
        self.client.on_new_point(add_point)
        self.connection = self.client.add_connection("127.0.0.1", port, c104.Init.NONE)
        self.station = self.connection.add_station(number)
        self.client.start()
        while self.connection.state != c104.ConnectionState.OPEN:
            if self.connection.state == c104.ConnectionState.OPEN_MUTED:
                self.connection.unmute()
            time.sleep(0.05)

    def interrogate(self):
        self.connection.interrogation(self.station.common_address, wait_for_response=False)

    def heard(self):
        """Each object's value, and whether that is good."""
        return {
            point.io_address: [
                int(point.value) if isinstance(point.value, c104.Double | c104.Int7) else point.value,
                point.quality.is_good(),
            ]
            for point in self.station.points
        }

    def _point(self, address):
        number, item = map(int, address.split("/"))
        return self.server.get_station(number).get_point(item)


if __name__ == "__main__":
    calls = Calls()
    for line in sys.stdin:
        function, *arguments = json.loads(line)
        print("=", json.dumps(getattr(calls, function)(*arguments)), flush=True)
