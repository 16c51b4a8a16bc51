"""Where one side's ids are dates, the other's are series. docs/sensors.md has the rules."""
