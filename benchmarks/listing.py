"""Time to list a folder of many files through Hadoop, beside Spark's own listing."""

import tempfile
from pathlib import Path

from cases import start_spark
from speed import in_turn

from cmc_spark.io.files import data_files, locate

FILES = 10_000


def main() -> None:
    spark = start_spark()
    with tempfile.TemporaryDirectory() as folder:
        for number in range(FILES):
            Path(folder, f"part-{number}.csv").write_text("1,2,3\n")
        # A file: path would be listed without the JVM.
        spark.conf.set("fs.viewfs.mounttable.listing.link./ratings", Path(folder).as_uri())
        path = "viewfs://listing/ratings"
        found = in_turn(
            f"listing {FILES:,} files",
            3,
            spark=lambda: spark.read.text(path),
            ours=lambda: data_files(locate(spark, path)),
        )
        assert len(found["ours"]) == len(found["spark"].inputFiles()) == FILES


if __name__ == "__main__":
    main()
