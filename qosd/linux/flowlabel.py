"""The back end that carries a label in the IPv6 flow label, and the nftables table that IPv6 passes through.

prerouting -> arriving -> from_source -> labelled -> label_N, via_N or unlabel
                                      -> steer_transit
                       -> entering -> steer_entering
output     -> entering
postrouting (labels the packets of a detour)
"""

from collections.abc import Iterable, Mapping

from packets.addresses import format_address
from packets.codepoints import FlowLabels
from qosd.base.driver import DETOUR_LABELS, LabelHop
from qosd.linux.fwmark_routes import CLEAR_MARK, MARK_FLAG, FwmarkRoutes
from qosd.linux.neighbors import label_of
from qosd.linux.numbering import ALIASES
from qosd.linux.ruleset import NftSet, Ruleset
from qosd.linux.sources import FROM_A_SOURCE

LABEL_BASE = FlowLabels.BASE
MANGLE = -150  # NF_IP6_PRI_MANGLE
HASH_RANGE = 1 << 16
HAS_PORTS = "meta l4proto @with_ports exthdr frag missing"

_WHOLE_WORD = 0xFFFFFFFF  # Which half of a hash lands in a 16-bit field depends on the version of nft.
_MAX_DEMANDS = 1024
_DEMAND_TIMEOUT = "10s"
# The flow label is the low 20 bits of this word. Linux 7.3 silently skips a write that starts at the
# header's second byte, as `ip6 flowlabel set` does. The kernel also tests whole words faster.
_FIRST_WORD = "@nh,0,32"
_IN_OUR_RANGE = f"{_FIRST_WORD} & {LABEL_BASE:#x} == {LABEL_BASE:#x}"
# nft 1.0.6 would list a plain `& 0xfff7ffff` with the mask inverted.
LEAVE_OUR_RANGE = f"{_FIRST_WORD} set {_FIRST_WORD} & 0xfff0ffff | 0x70000"
_ACCEPT_LINK_SCOPE = ["ip6 daddr ff00::/8 accept", "ip6 daddr fe80::/10 accept", "ip6 saddr fe80::/10 accept"]
# Returning a neighbour's BFD Echo packets would send it a redirect to its own link-local address.
_DROP_ECHO_REDIRECTS = "icmpv6 type nd-redirect @th,192,16 0xfe80 drop"
NEIGHBOR_DISCOVERY = "icmpv6 type 133-137 accept"
# nft cannot add. Forwarding takes the extra hop off again.
_ONE_MORE_HOP = NftSet(
    "map", "typeof ip6 hoplimit : ip6 hoplimit", {str(each): str(min(each + 1, 255)) for each in range(256)}
)


def flow_hash(seed: int, *, ports: bool, modulus: int = HASH_RANGE) -> str:
    fields = "ip6 saddr . ip6 daddr" + (" . th sport . th dport" if ports else "")
    return f"jhash {fields} mod {modulus} seed {seed:#x}"


def counter_name(label: int) -> str:
    return f"label_{label}"


def uses_flow_label(hop: LabelHop) -> bool:
    return hop.plane == "flowlabel" and hop.label is not None


def set_flow_label(value: int) -> str:
    return f"{_FIRST_WORD} set {_FIRST_WORD} & 0xfff00000 | {value:#x}"


def send_to(hop: LabelHop, fwmarks: FwmarkRoutes) -> str:
    """Returns statements that send an IPv6 packet to `hop`. For MPLS, the fwmark route pushes the label."""
    label = f"{set_flow_label(LABEL_BASE | (hop.label or 0))} " if uses_flow_label(hop) else ""
    return label + fwmarks.statement(hop)


def base_ruleset(sources: Mapping[str, NftSet], seed: int, priority: int, *, classifies: bool) -> Ruleset:
    """Builds the table without labels, steering or detours. `priority` is that of its prerouting hook.

    Unless the router `classifies` packets, to steer or count them, most pass only a single rule there.
    """
    prerouting = "prerouting" if priority == MANGLE else f"prerouting_{priority}"  # A hook cannot change.
    ruleset = Ruleset(sets=dict(sources))
    protocols = dict.fromkeys(("6", "17", "33", "132", "136"), "")  # TCP, UDP, DCCP, SCTP, UDP-Lite
    ruleset.sets["with_ports"] = NftSet("set", "type inet_proto", protocols)
    ruleset.hooks = {
        prerouting: f"type filter hook prerouting priority {priority}",
        "output": "type route hook output priority mangle",
        "postrouting": "type filter hook postrouting priority mangle",
    }
    ruleset.chains = {
        prerouting: ["goto arriving" if classifies else f"{_IN_OUR_RANGE} goto arriving"],
        "arriving": [
            "meta iiftype loopback accept",  # Packets also return this way after an MPLS pop.
            *_ACCEPT_LINK_SCOPE,
            *(f"{match} goto from_source" for match in FROM_A_SOURCE),
            "goto entering",
        ],
        "output": [
            "meta oiftype loopback accept",
            _DROP_ECHO_REDIRECTS,
            *_ACCEPT_LINK_SCOPE,
            "goto entering",
        ],
        "entering": [f"{_IN_OUR_RANGE} {LEAVE_OUR_RANGE}", NEIGHBOR_DISCOVERY, "goto steer_entering"],
        "from_source": [f"{_IN_OUR_RANGE} goto labelled", NEIGHBOR_DISCOVERY, "goto steer_transit"],
        "labelled": ["ip6 flowlabel vmap @labels", "goto unlabel"],
        # The host's own flow label is lost, and routers further on may hash on it (RFC 6438).
        "unlabel": [
            set_flow_label(0x10000),
            f"{HAS_PORTS} @nh,16,16 set {flow_hash(seed, ports=True, modulus=_WHOLE_WORD)} accept",
            f"@nh,16,16 set {flow_hash(seed, ports=False, modulus=_WHOLE_WORD)} accept",
        ],
        # If the link is a tunnel, its outer packet would inherit the mark.
        "postrouting": [f"meta mark & {MARK_FLAG:#x} != 0 {CLEAR_MARK} accept"],
    }
    return ruleset


def add_labels(ruleset: Ruleset, labels: Mapping[int, LabelHop | None], fwmarks: FwmarkRoutes) -> None:
    verdicts = {}
    for label, hop in labels.items():
        verdict = "accept" if hop and uses_flow_label(hop) else "goto unlabel"
        if label in DETOUR_LABELS and hop is None:
            name = "unlabel"
        elif label in DETOUR_LABELS and hop and hop.label in (label, None) and hop.plane == "flowlabel":
            # Detours are many and are not counted, so those to one neighbour share a chain.
            name = f"via_{hop.interface}_{hop.address:x}" + ("" if hop.label else "_unlabelled")
            rule = f"{fwmarks.statement(hop)} {verdict}"
            if hop.keeps_hop_limit:
                ruleset.sets["one_more_hop"] = _ONE_MORE_HOP
                name, rule = f"{name}_uncounted", f"ip6 hoplimit set ip6 hoplimit map @one_more_hop {rule}"
            ruleset.chains[name] = [rule]
        else:
            name = counter_name(label)
            ruleset.counters.add(name)
            ruleset.chains[name] = [f"counter name {name} {send_to(hop, fwmarks) if hop else ''} {verdict}"]
        verdicts[str(LABEL_BASE | label)] = f"goto {name}"
    ruleset.sets["labels"] = NftSet("map", "typeof ip6 flowlabel : verdict", verdicts)


def add_detours(ruleset: Ruleset, aliases: Iterable[int]) -> None:
    if labels := {format_address(alias): str(label_of(alias)) for alias in aliases}:
        ruleset.sets["detours"] = NftSet("map", "typeof rt ip6 nexthop : @nh,16,16", labels)
        ruleset.chains["postrouting"].append(
            f"rt ip6 nexthop {ALIASES} "  # This test spares other packets the lookup.
            f"@nh,16,16 set rt ip6 nexthop map @detours {_FIRST_WORD} set {_FIRST_WORD} | {LABEL_BASE:#x}"
        )
        # A host that was redirected to an alias would find nobody there.
        target = f"@th,64,{ALIASES.length} {ALIASES.address >> 128 - ALIASES.length:#x}"
        ruleset.chains["output"].insert(0, f"icmpv6 type nd-redirect {target} drop")


def demand_set(dscp: int) -> str:
    """The set for DSCP 0 counts all traffic."""
    return f"demands_{dscp}" if dscp else "demands"


def add_demands(ruleset: Ruleset, dscps: Iterable[int]) -> None:
    declaration = f"type ipv6_addr; flags dynamic, timeout; timeout {_DEMAND_TIMEOUT}; size {_MAX_DEMANDS}"
    for dscp in dscps:
        ruleset.sets[demand_set(dscp)] = NftSet("set", declaration)
        match = f"ip6 dscp {dscp} " if dscp else ""
        ruleset.chains["entering"].insert(-1, f"{match}update @{demand_set(dscp)} {{ ip6 daddr counter }}")
