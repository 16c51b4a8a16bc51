import sys

from cmc_spark.cli.main import main

sys.exit(main())
