"""A LAN of network namespaces around one bridge, cut off from the machine's own network."""

import secrets
import shutil
import subprocess
from contextlib import ExitStack
from functools import cache

_SUBNETS = {"ipv4": "10.77.{}.{}", "ipv6": "fd77::{:x}:{:x}", "link-local": "fe80::77:{:x}:{:x}"}


@cache
def obstacle():
    """Why no LAN can be made here, or ``None``."""
    if not (shutil.which("ip") and shutil.which("nft")):
        return "network namespaces need iproute2 and nftables"
    try:
        with Lan() as lan:
            lan.host("probe").drop("udp dport 9")
    except (OSError, subprocess.CalledProcessError):
        return "no privilege to make network namespaces (run as root)"
    return None


def _run(*command, input=None):
    options = {"check": True, "capture_output": True, "text": True, "timeout": 120}
    return subprocess.run(command, input=input, **options).stdout


def _limit(switch, port, mbit, queue_ms=20):
    shape = f"tbf rate {mbit}mbit burst {max(5, mbit // 4)}kb latency {queue_ms}ms"
    switch.run("tc", "qdisc", "replace", "dev", port, "root", *shape.split())


def _address_command(verb, address):
    return f"address {verb} {address}" + ("/64 dev lan nodad" if ":" in address else "/16 dev lan")


class Host:
    """``inside`` starts a command in it. Its interface ``lan`` has ``address``."""

    def __init__(self, namespace, address=None):
        self.namespace, self.address = namespace, address
        self.inside = ("ip", "netns", "exec", namespace)

    def run(self, *command, input=None):
        return _run(*self.inside, *command, input=input)

    def ip(self, *commands):
        _run("ip", "-n", self.namespace, "-batch", "-", input="\n".join(commands) + "\n")

    def drop(self, match):
        """Drop the incoming packets that an nftables expression matches."""
        chain = f"chain in {{ type filter hook input priority 0; {match} drop; }}"
        self.run("nft", "-f", "-", input=f"table inet trouble {{\n{chain}\n}}\n")

    def lose(self, percent):
        self.drop(f"meta l4proto udp numgen random mod 100 < {percent}")

    def count_every_header(self):
        """Send no batches: the counters would see one header for each, and nftables one packet."""
        self.ip("link set lan gso_max_segs 1")

    def limit(self, mbit, queue_ms=20):
        """Slow the switch's port towards this host."""
        _limit(self.switch, self.port, mbit, queue_ms)

    def plug(self, up):
        self.switch.ip(f"link set {self.port} {'up' if up else 'down'}")

    def connect(self):
        """Make the interface ``lan``, always with the same hardware address."""
        self.switch.ip(
            f"link add name {self.port} type veth peer name lan netns {self.namespace}",
            f"link set {self.port} addrgenmode none",
            f"link set {self.port} master {self.bridge} up",
        )
        self.ip(
            "link set lan addrgenmode none",  # no IPv6 chatter in the counters
            f"link set lan address {self.hardware_address}",
            _address_command("add", self.address),
            "link set lan up",
        )

    def disconnect(self):
        """Delete that interface, as when a bond or a VLAN restarts."""
        self.ip("link delete lan")

    def change_address(self, address):
        self.ip(_address_command("delete", self.address), _address_command("add", address))
        self.address = address

    def resolve_names_by(self, file):
        """Let its commands see this file as ``/etc/hosts``, in a mount namespace of their own."""
        mounting = "sh", "-c", 'mount --bind "$0" /etc/hosts && exec "$@"', file
        self.inside = *self.inside, "unshare", "--mount", "--propagation", "private", *mounting

    def counters(self, interface="lan"):
        """The kernel's counts of bytes received and sent, from the Ethernet header on."""
        files = (f"/sys/class/net/{interface}/statistics/{way}_bytes" for way in ("rx", "tx"))
        received, sent = map(int, self.run("cat", *files).split())
        return received, sent

    def add_default_route_elsewhere(self):
        """Give it a second interface, ``wan``, that leads nowhere and has the default route."""
        self.ip(
            "link add name wan type veth peer name beyond",
            *(f"link set {name} addrgenmode none" for name in ("wan", "beyond")),
            "address add 10.78.0.2/24 dev wan",
            "link set beyond up",
            "link set wan up",
            "route add default via 10.78.0.1",
        )


class Lan(ExitStack):
    """``family`` is "ipv4", "ipv6" or "link-local". A switch that ``snoops`` is its own querier."""

    def __init__(self, family="ipv4", *, snoops=False):
        super().__init__()
        self._family, self._snoops = family, snoops
        self._prefix = f"bidcast-{secrets.token_hex(4)}"
        self._hosts = 0
        self._switch = None

    def host(self, name, bridge="hub"):
        if self._switch is None:
            self._switch = self._namespace("switch")
            self._add_bridge("hub")
        self._hosts += 1
        high, low = divmod(self._hosts, 256)
        host = self._namespace(name, _SUBNETS[self._family].format(high, low))
        host.switch, host.bridge, host.port = self._switch, bridge, f"port{self._hosts}"
        host.hardware_address = f"02:77:00:00:{high:02x}:{low:02x}"
        host.ip("link set lo up")
        host.connect()
        return host

    def branch(self, mbit):
        """A second bridge behind one slow link, which all its hosts share. Gives its name."""
        self._add_bridge("branch")
        self._switch.ip(
            "link add name trunk type veth peer name far",
            *(f"link set {name} addrgenmode none" for name in ("trunk", "far")),
            "link set trunk master hub up",
            "link set far master branch up",
        )
        _limit(self._switch, "trunk", mbit)
        return "branch"

    def _add_bridge(self, name):
        snooping = "1 mcast_querier 1 mcast_query_response_interval 10" if self._snoops else "0"
        self._switch.ip(
            f"link add name {name} type bridge mcast_snooping {snooping}",
            f"link set {name} addrgenmode none",
            *[f"address add fe80::1/64 dev {name} nodad"] * self._snoops,  # to query IPv6 from
            f"link set {name} up",
        )

    def _namespace(self, name, address=None):
        namespace = f"{self._prefix}-{name}"
        _run("ip", "netns", "add", namespace)
        self.callback(_run, "ip", "netns", "delete", namespace)
        return Host(namespace, address)
