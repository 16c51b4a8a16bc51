"""Any cmc-spark command for spark-submit: `spark-submit jobs/command.py reproduce ...`."""

import sys

from cmc_spark.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
