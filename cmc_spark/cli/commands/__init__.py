"""One module for each kind of command. They read, call the library and write."""
