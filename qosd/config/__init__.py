"""Every setting of a router as a typed value, and the TOML file that holds them."""
