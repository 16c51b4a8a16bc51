"""Time to list a folder of many files on a remote file system, beside Spark's own listing."""

import argparse

from cases import start_spark
from speed import in_turn

from cmc_spark.io.files import data_files, locate


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", help="such as s3a://bucket/ratings")
    folder, spark = parser.parse_args().folder, start_spark()
    found = in_turn(
        "listing",
        3,
        spark=lambda: spark.read.text(folder),
        ours=lambda: data_files(locate(spark, folder)),
    )
    print(f"Spark found {len(found['spark'].inputFiles()):,} files, and we {len(found['ours']):,}.")


if __name__ == "__main__":
    main()
