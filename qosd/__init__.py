"""An OSPFv3 router that routes by bandwidth and delay. docs/architecture.md is the map."""
