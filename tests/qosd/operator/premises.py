"""Routers as an operator has them: namespaces with the kernel's default sysctls, and forwarding on."""

import contextlib
import fcntl
import os
import struct
import subprocess
import sys

from emulation.lab.namespace import Namespace
from qosd.control.client import ask
from tests.support.boxes import QOSD, Box
from tests.support.polling import poll

VIDEO = 34 << 2
_TUNSETIFF, _TUN_WITHOUT_HEADER = 0x400454CA, 0x1001


class Router(Box):
    def __init__(self, folder, number):
        super().__init__(folder, number)
        self.number, self.address = number, f"2001:db8::{number}"
        self.sh("sysctl -q net.ipv6.conf.all.forwarding=1")

    def configure(self, *links, passive=(), more="", router_id=None, kind='type = "point-to-point"'):
        text = f'router_id = "10.0.0.{router_id or self.number}"\n'
        text += f'control_socket = "{self.socket.name}"\n{more}\n'
        text += '[[class]]\nname = "video"\ndscp = 34\n'
        text += "".join(f'[[interface]]\nname = "{name}"\npassive = true\n' for name in ("lo", *passive))
        text += "".join(f'[[interface]]\nname = "{name}"\nhello = 1\ndead = 4\n{kind}\n' for name in links)
        self.config.write_text(text)
        return self

    def stop(self):
        self.daemon.terminate()
        assert self.daemon.wait() == 0

    def qosd(self, *words, **options):
        environment = os.environ | {"QOSD_SOCKET": str(self.socket)}
        command = [*self.enter, *QOSD, *map(str, words)]
        return subprocess.run(command, capture_output=True, text=True, env=environment, **options)

    def summary(self):
        return ask(self.socket, {"command": "show", "what": "summary"})

    def interface(self, name):
        return next(each for each in self.show("interfaces") if each["name"] == name)

    def reaches(self, address, traffic_class=0):
        ping = ["ping", "-c1", "-W0.2", "-Q", str(traffic_class), "-I", self.address, address]
        return subprocess.run([*self.enter, *ping], capture_output=True).returncode == 0

    def wait_for(self, address, traffic_class=0, timeout=15):
        poll(lambda: self.reaches(address, traffic_class), f"an answer from {address}", timeout=timeout)

    def wait_for_no(self, address, traffic_class=0):
        poll(lambda: not self.reaches(address, traffic_class), f"silence from {address}")


class Premises(contextlib.ExitStack):
    def __init__(self, folder):
        super().__init__()
        self._folder, self._routers = folder, []

    def routers(self, count):
        for _ in range(count):
            self._routers.append(Router(self._folder, len(self._routers) + 1))
            self.callback(self._routers[-1].close)
        return self._routers[-count:]

    def spawn(self, command, **options):
        process = self.enter_context(subprocess.Popen(command, **options))
        self.callback(process.kill)
        return process

    def tunnel(self, one, two, name):
        """Joins two routers by tun devices, which have neither MAC addresses nor broadcast."""

        def open_tun():
            handle = os.open("/dev/net/tun", os.O_RDWR)
            fcntl.ioctl(handle, _TUNSETIFF, struct.pack("16sH22x", name.encode(), _TUN_WITHOUT_HEADER))
            return handle

        ends = [Namespace.of(each.holder.pid).call(open_tun) for each in (one, two)]
        self.spawn([sys.executable, "-m", "tests.qosd.linux.tun_relay", *map(str, ends)], pass_fds=ends)
        for router, handle in zip((one, two), ends, strict=True):
            os.close(handle)
            router.sh(f"ip link set {name} up")

    def check_logs(self):
        assert not [each.log for each in self._routers if each.daemon and "Traceback" in each.log.read_text()]


def cable(one, two, name):
    """The ends get different indexes, or the kernel would report a lost carrier a second late."""
    index = 1000 * one.number + 10 * two.number
    one.sh(
        f"ip link add {name} index {index} up type veth peer {name} index {index + 1} netns {two.holder.pid}"
    )
    two.sh(f"ip link set {name} up")
