"""Where one side's ids are dates, the other's are series. docs/series.md has the rules."""
