"""What every other package builds on: timers, the log, units, errors, and the types that drivers see."""
