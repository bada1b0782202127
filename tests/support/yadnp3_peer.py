"""opendnp3, through yadnp3, as an outstation or a master. Calls arrive as JSON lines on standard input."""

import json
import os
import sys

import opendnp3 as dnp

TABLES = {dnp.Analog: "analog", dnp.Binary: "binary", dnp.DoubleBitBinary: "double"}


class Commands(dnp.ICommandHandler):
    pass


class OutstationApplication(dnp.IOutstationApplication):
    pass


class MasterApplication(dnp.IMasterApplication):
    pass


class Listener(dnp.IChannelListener):
    def OnStateChange(self, state):
        pass


class Values(dnp.ISOEHandler):
    def __init__(self):
        super().__init__()
        self.latest = {}

    def BeginFragment(self, info):
        pass

    def EndFragment(self, info):
        pass

    def Process(self, info, items):
        for item in items:
            point = item.value
            value = int(point.value) if isinstance(point.value, dnp.DoubleBit) else point.value
            address = f"{TABLES[type(point)]}/{item.index}"
            self.latest[address] = [value, bool(point.flags.value & 1), point.time.value / 1000]


class Calls:
    def __init__(self):
        self.manager = dnp.DNP3Manager(1)
        self.listener = Listener()

    def serve(self, port, count, unsolicited, buffered):
        """Outstation 10, for master 1, with `count` points of every type."""
        endpoint = dnp.IPEndpoint("127.0.0.1", port)
        self.channel = self.manager.AddTCPServer(
            "server", dnp.LogLevels(0), dnp.ServerAcceptMode.CloseExisting, endpoint, self.listener
        )
        config = dnp.OutstationStackConfig(dnp.DatabaseConfig(count))
        config.link.LocalAddr, config.link.RemoteAddr = 10, 1
        config.outstation.params.allowUnsolicited = unsolicited
        config.outstation.eventBufferConfig = dnp.EventBufferConfig.AllTypes(buffered)
        self.handlers = Commands(), OutstationApplication()
        self.outstation = self.channel.AddOutstation("outstation", *self.handlers, config)
        self.outstation.Enable()

    def update(self, changes, with_events=True):
        """Apply [address, value] or [address, value, flags] changes in one transaction."""
        builder = dnp.UpdateBuilder()
        for address, value, *flags in changes:
            table, index = address.split("/")
            flags = dnp.Flags(flags[0] if flags else 1)
            if table == "double":
                point = dnp.DoubleBitBinary(dnp.DoubleBit(value))
            else:
                point = dnp.Analog(value, flags) if table == "analog" else dnp.Binary(bool(value), flags)
            builder.Update(point, int(index), dnp.EventMode.Detect if with_events else dnp.EventMode.Suppress)
        self.outstation.Apply(builder.Build())

    def announce_restart(self):
        self.outstation.SetRestartIIN()

    def connect(self, port):
        endpoints = [dnp.IPEndpoint("127.0.0.1", port)]
        self.channel = self.manager.AddTCPClient(
            "client", dnp.LogLevels(0), dnp.ChannelRetry.Default(), endpoints, "127.0.0.1", self.listener
        )
        config = dnp.MasterStackConfig()
        config.link.LocalAddr, config.link.RemoteAddr = 3, 10
        self.handlers = Values(), MasterApplication()
        self.master = self.channel.AddMaster("master", *self.handlers, config)
        self.master.Enable()

    def heard(self):
        """Each address's value, whether that is good, and its time."""
        return dict(self.handlers[0].latest)


if __name__ == "__main__":
    calls = Calls()
    for line in sys.stdin:
        function, *arguments = json.loads(line)
        print("=", json.dumps(getattr(calls, function)(*arguments)), flush=True)
    os._exit(0)  # an orderly exit would wait for the stack's thread
