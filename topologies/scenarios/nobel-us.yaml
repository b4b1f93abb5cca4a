# The network and its demands are SNDlib's (Orlowski et al., Networks, 2010). Rates and costs are ours.
version: 1
name: NSFNET through a failure
description: >
  The 91 demands of nobel-us are scaled until they just overfill the link from Atlanta to Pittsburgh, which is on
  OSPF's path for a video from San Diego to Ithaca. After 8 s the link from San Diego to Houston fails without
  losing carrier, and OSPF's next choice, through Salt Lake City, overfills in turn. The same packets are sent
  over qosd as a plain OSPF router, over FRR, and over qosd with fast recovery and a class that gives the video
  the path of fewest hops that has room for it.
duration: 20s

topology:
  base: sndlib:nobel-us
  defaults: {bandwidth: 10Mbit}
  # The lab's queues would shield AF or EF traffic on any path. DSCP 3 gets no queue, so only routing differs.
  classes:
    - {name: video, dscp: 3, bandwidth: 1.2Mbit, algorithm: wsp}
  # A cost is the distance in units of 10 km. No two paths tie, so no hash makes the variants differ.
  links:
    - {ends: [Palo-Alto, San-Diego], cost: 70}
    - {ends: [Palo-Alto, Salt-Lake-City], cost: 98}
    - {ends: [Palo-Alto, Seattle], cost: 112}
    - {ends: [San-Diego, Houston], cost: 211}
    - {ends: [San-Diego, Seattle], cost: 171}
    - {ends: [Boulder, Lincoln], cost: 74}
    - {ends: [Boulder, Houston], cost: 148}
    - {ends: [Boulder, Salt-Lake-City], cost: 54}
    - {ends: [Washington, Princeton], cost: 29}
    - {ends: [Washington, Ithaca], cost: 42}
    - {ends: [Washington, Houston], cost: 195}
    - {ends: [Atlanta, Pittsburgh], cost: 86}
    - {ends: [Atlanta, Houston], cost: 113}
    - {ends: [Urbana-Champaign, Lincoln], cost: 70}
    - {ends: [Urbana-Champaign, Pittsburgh], cost: 73}
    - {ends: [Urbana-Champaign, Seattle], cost: 283}
    - {ends: [Ann-Arbor, Princeton], cost: 79}
    - {ends: [Ann-Arbor, Ithaca], cost: 59}
    - {ends: [Ann-Arbor, Salt-Lake-City], cost: 235}
    - {ends: [Princeton, Pittsburgh], cost: 44}
    - {ends: [Ithaca, Pittsburgh], cost: 35}

traffic:
  - {name: video, source: San-Diego, target: Ithaca, rate: 1Mbit, dscp: 3, pattern: poisson}
  - {name: demands, demands: 0.012, pattern: poisson}

timeline:
  - {at: 8s, fail: [San-Diego, Houston], silent: true}

variants:
  - {name: plain OSPF, classes: [], qos: {measure: false}, recovery: {enabled: false}}
  - {name: QoS routing}
  - {name: FRR, daemon: frr}

expect:
  - {variants: [plain OSPF, FRR], flow: video, by: 3s, until: 7.5s, min_loss: 5%, via: Atlanta}
  - {variants: QoS routing, flow: video, by: 3s, until: 7.5s, max_loss: 0.5%, avoid: Atlanta}
  - {flow: video, max_outage: 4.5s}
  - {variants: [plain OSPF, FRR], flow: video, by: 15s, min_loss: 5%, via: Salt-Lake-City}
  - {variants: QoS routing, flow: video, by: 15s, max_loss: 2%}
