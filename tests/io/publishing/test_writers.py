import pytest
from pyspark.errors import AnalysisException

from cmc_spark.io.files import locate
from cmc_spark.io.publishing.writers import write_table


@pytest.mark.parametrize("output_format", ["parquet", "csv"])
def test_emptied_folders_are_written_into_but_files_are_not_joined(spark, tmp_path, output_format):
    attempt = tmp_path / "_temporary" / "0" / "attempt"
    attempt.mkdir(parents=True)
    (attempt / "part-0").write_text("another writer's")
    with pytest.raises(AnalysisException, match="already exists"):
        write_table(spark.range(3), locate(spark, tmp_path), output_format)
    (attempt / "part-0").unlink()
    assert write_table(spark.range(3), locate(spark, tmp_path), output_format)[1] == 3
