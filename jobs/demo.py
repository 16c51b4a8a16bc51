"""`cmc-spark demo` for spark-submit."""

import sys

from cmc_spark.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["demo", *sys.argv[1:]]))
