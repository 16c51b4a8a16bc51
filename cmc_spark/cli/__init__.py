"""The command line: flags and TOML become one typed config, and commands call the library."""
