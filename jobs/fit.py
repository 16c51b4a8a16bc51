"""`cmc-spark fit` for spark-submit."""

import sys

from cmc_spark.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["fit", *sys.argv[1:]]))
