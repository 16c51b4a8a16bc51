"""The saved format, its reader and its migrations. docs/format.md describes the files."""
