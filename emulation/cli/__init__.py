"""The `qoslab` command. Each module adds its commands with `register(commands)`."""
