# The NSFNET T1 backbone. Names, places and links are those of nobel-us in SNDlib (Orlowski et al., Networks,
# 2010), which installs no capacity: the rate is ours. For the demands too, use sndlib:nobel-us.
defaults: {bandwidth: 100Mbit}
routers:
  Palo-Alto: {latitude: 37.25, longitude: -122.07}
  San-Diego: {latitude: 32.42, longitude: -117.08}
  Boulder: {latitude: 40.00, longitude: -105.16}
  Washington: {latitude: 38.52, longitude: -77.02}
  Atlanta: {latitude: 33.44, longitude: -84.23}
  Urbana-Champaign: {latitude: 40.06, longitude: -88.14}
  Ann-Arbor: {latitude: 42.16, longitude: -83.43}
  Lincoln: {latitude: 40.47, longitude: -96.42}
  Princeton: {latitude: 40.21, longitude: -74.39}
  Ithaca: {latitude: 42.26, longitude: -76.30}
  Pittsburgh: {latitude: 40.26, longitude: -79.58}
  Houston: {latitude: 29.45, longitude: -95.21}
  Salt-Lake-City: {latitude: 40.39, longitude: -111.55}
  Seattle: {latitude: 47.33, longitude: -122.24}
links:
  - [Palo-Alto, San-Diego]
  - [Palo-Alto, Salt-Lake-City]
  - [Palo-Alto, Seattle]
  - [San-Diego, Houston]
  - [San-Diego, Seattle]
  - [Boulder, Lincoln]
  - [Boulder, Houston]
  - [Boulder, Salt-Lake-City]
  - [Washington, Princeton]
  - [Washington, Ithaca]
  - [Washington, Houston]
  - [Atlanta, Pittsburgh]
  - [Atlanta, Houston]
  - [Urbana-Champaign, Lincoln]
  - [Urbana-Champaign, Pittsburgh]
  - [Urbana-Champaign, Seattle]
  - [Ann-Arbor, Princeton]
  - [Ann-Arbor, Ithaca]
  - [Ann-Arbor, Salt-Lake-City]
  - [Princeton, Pittsburgh]
  - [Ithaca, Pittsburgh]
