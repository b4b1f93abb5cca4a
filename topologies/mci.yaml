# The MCI backbone, adapted from Internetmci in the Internet Topology Zoo (Knight et al., IEEE JSAC, 2011;
# CC BY 4.0). Parallel circuits are merged and the one leaf, Sacramento, is removed. That gives the 18 routers
# and 32 links of Zhang, Ran and Hu's experiment, though nothing proves that it is their graph.
# DS-3, OC-3 and OC-12 become that experiment's 4, 5 and 7 Mbit/s.
routers:
  Houston: {latitude: 29.76328, longitude: -95.36327}
  Pompano Beach: {latitude: 26.23786, longitude: -80.12477}
  Austell: {latitude: 33.81261, longitude: -84.63438}
  Dallas: {latitude: 32.78306, longitude: -96.80667}
  Charlton: {latitude: 42.13565, longitude: -71.97007}
  New York: {latitude: 40.71427, longitude: -74.00597}
  Los Angeles: {latitude: 34.05223, longitude: -118.24368}
  Rialto: {latitude: 34.1064, longitude: -117.37032}
  West Orange: {latitude: 40.79871, longitude: -74.23904}
  "Washington, DC": {latitude: 38.89511, longitude: -77.03637}
  Greensboro: {latitude: 36.07264, longitude: -79.79198}
  Seattle: {latitude: 47.60621, longitude: -122.33207}
  San Francisco: {latitude: 37.77493, longitude: -122.41942}
  Denver: {latitude: 39.73915, longitude: -104.9847}
  Independence: {latitude: 39.09112, longitude: -94.41551}
  Willow Springs: {latitude: 36.99228, longitude: -91.96987}
  Downers Grove: {latitude: 41.80892, longitude: -88.01117}
  North Royalton: {latitude: 41.31366, longitude: -81.72457}
links:
  - {ends: [Houston, Pompano Beach], bandwidth: 4Mbit}
  - {ends: [Houston, Dallas], bandwidth: 4Mbit}
  - {ends: [Pompano Beach, Austell], bandwidth: 4Mbit}
  - {ends: [Austell, Greensboro], bandwidth: 4Mbit}
  - {ends: [Austell, Dallas], bandwidth: 5Mbit}
  - {ends: [Austell, "Washington, DC"], bandwidth: 7Mbit}
  - {ends: [Austell, Rialto], bandwidth: 5Mbit}
  - {ends: [Dallas, Willow Springs], bandwidth: 5Mbit}
  - {ends: [Dallas, Independence], bandwidth: 4Mbit}
  - {ends: [Dallas, Rialto], bandwidth: 5Mbit}
  - {ends: [Charlton, West Orange], bandwidth: 4Mbit}
  - {ends: [Charlton, "Washington, DC"], bandwidth: 4Mbit}
  - {ends: [Charlton, New York], bandwidth: 4Mbit}
  - {ends: [Charlton, Willow Springs], bandwidth: 4Mbit}
  - {ends: [New York, West Orange], bandwidth: 4Mbit}
  - {ends: [Los Angeles, San Francisco], bandwidth: 4Mbit}
  - {ends: [Los Angeles, Rialto], bandwidth: 4Mbit}
  - {ends: [Rialto, San Francisco], bandwidth: 5Mbit}
  - {ends: [West Orange, "Washington, DC"], bandwidth: 5Mbit}
  - {ends: [West Orange, Denver], bandwidth: 5Mbit}
  - {ends: [West Orange, Willow Springs], bandwidth: 5Mbit}
  - {ends: [West Orange, North Royalton], bandwidth: 4Mbit}
  - {ends: ["Washington, DC", Willow Springs], bandwidth: 5Mbit}
  - {ends: ["Washington, DC", Greensboro], bandwidth: 4Mbit}
  - {ends: [Seattle, San Francisco], bandwidth: 5Mbit}
  - {ends: [Seattle, Denver], bandwidth: 4Mbit}
  - {ends: [San Francisco, Denver], bandwidth: 5Mbit}
  - {ends: [Denver, Willow Springs], bandwidth: 5Mbit}
  - {ends: [Denver, Independence], bandwidth: 4Mbit}
  - {ends: [Independence, Willow Springs], bandwidth: 4Mbit}
  - {ends: [Willow Springs, Downers Grove], bandwidth: 4Mbit}
  - {ends: [Downers Grove, North Royalton], bandwidth: 5Mbit}
