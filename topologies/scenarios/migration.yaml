version: 1
name: Migration (packet type 10)
description: >
  Router r4 dies silently. When r5 reports that it cannot reach r4 either, r3 sends a path round it, and each
  router on that path changes its route. The dead interval is 40 s, so plain OSPF does nothing in this run.
duration: 5s
topology: {base: fish, hello: 1, dead: 40}

traffic:
  - {name: stream, source: h1, target: h6, rate: 1Mbit, size: 250}

timeline:
  - {at: 1s, fail: r4, silent: true}

captures:
  - [r3, r7]

variants:
  - {name: recovery}
  - {name: plain OSPF, recovery: {enabled: false}}

expect:
  - {variants: recovery, flow: stream, by: 3.5s, max_loss: 0%, via: [r7, r8]}
  - {variants: plain OSPF, flow: stream, by: 3.5s, min_loss: 100%}
