version: 1
name: Congestion on the fish
description: >
  Video crosses the fish on the short path. After 3 s, best-effort traffic fills that path. Plain OSPF knows
  nothing of load, so it leaves the video there to lose packets while the long path stays idle. With QoS
  routing the routers measure the load, and move the video's class to the long path.
duration: 12s

topology:
  base: fish
  # The lab's queues would shield AF or EF traffic on any path. DSCP 3 gets no queue, so only routing differs.
  classes:
    - {name: video, dscp: 3, bandwidth: 4Mbit, algorithm: wsp}

traffic:
  - {name: video, source: h1, target: h6, rate: 3Mbit, dscp: 3, pattern: poisson}
  - {name: best effort, source: h2, target: h6, rate: 9.5Mbit, pattern: poisson, start: 3s}

captures:
  - [r3, r7]

variants:
  - {name: plain OSPF, classes: [], qos: {measure: false}, recovery: {enabled: false}}
  - {name: QoS routing}

expect:
  - {variants: plain OSPF, flow: video, by: 4s, min_loss: 10%, via: r4}
  - {variants: QoS routing, flow: video, by: 6s, max_loss: 0.5%, via: [r7, r8]}
  - {variants: QoS routing, flow: best effort, by: 6s, via: r4}
