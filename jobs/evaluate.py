"""`cmc-spark evaluate` for spark-submit."""

import sys

from cmc_spark.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["evaluate", *sys.argv[1:]]))
