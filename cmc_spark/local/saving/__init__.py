"""The saved format, its reader and its migrations. docs/internals.md describes the files."""
