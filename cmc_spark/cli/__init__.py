"""The command line: flags and TOML become one typed config, and commands call the library."""

import os

# The driver's matrices are too small to gain from BLAS threads, and on a busy machine their
# spinning slows tuning many times over. NumPy reads this when it is first imported.
os.environ.setdefault("OMP_NUM_THREADS", "1")
