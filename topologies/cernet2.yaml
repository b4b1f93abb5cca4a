# The backbone of CERNET2, China's IPv6 research network, as used in Wang, Wang and Huang's paper on
# self-organising rerouting. The paper's own map is not available; two public edge lists agree on this graph.
defaults: {bandwidth: 2.5Gbit}
routers: [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 18, 19]
links:
  - {ends: [0, 6], bandwidth: 10Gbit}
  - {ends: [3, 4], bandwidth: 10Gbit}
  - {ends: [4, 6], bandwidth: 10Gbit}
  - {ends: [6, 14], bandwidth: 10Gbit}
  - [0, 1]
  - [1, 2]
  - [2, 3]
  - [4, 11]
  - [5, 6]
  - [6, 7]
  - [7, 8]
  - [8, 10]
  - [9, 10]
  - [10, 13]
  - [11, 12]
  - [12, 15]
  - [13, 14]
  - [14, 15]
  - [14, 17]
  - [16, 17]
  - [17, 18]
  - [18, 19]
