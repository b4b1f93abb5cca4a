version: 1
name: False death (packet types 8 and 9)
description: >
  The link from r3 to r4 fails silently. When its echoes stop, r3 takes its detour, and asks by the long path
  whether r4 is alive. It is, so the detour stays until OSPF gives the link up. Plain OSPF waits four Hellos.
duration: 6s
topology: fish

traffic:
  - {name: stream, source: h1, target: r4, rate: 1Mbit, size: 250}

timeline:
  - {at: 1s, fail: [r3, r4], silent: true}

captures:
  - [r3, r7]

variants:
  - {name: recovery}
  - {name: plain OSPF, recovery: {enabled: false}}

expect:
  - {variants: recovery, flow: stream, max_outage: 500ms}
  - {variants: recovery, flow: stream, by: 3.5s, max_loss: 0%, via: [r7, r8, r5]}
  - {variants: plain OSPF, flow: stream, by: 3.4s, until: 3.9s, min_loss: 100%}
