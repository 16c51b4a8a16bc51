PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/installed
SPARK35 := .venv-spark35
AIRFLOW := .venv-airflow
HDFS ?= build/hdfs
# The tests' matrices are too small to gain from BLAS threads.
export OMP_NUM_THREADS ?= 1
# Airflow 3.0 calls its own API without a content type, which a later FastAPI refuses.
AIRFLOW_oldest := 'apache-airflow==3.0.6' 'fastapi<0.117' 'apache-airflow-providers-apache-spark==5.3.2'
AIRFLOW_newest := 'apache-airflow>=3.2,<4' 'apache-airflow-providers-apache-spark>=6.3'

.PHONY: demo test test-quick lint dist test-smoke test-deployment test-s3 test-hdfs test-matrix test-airflow benchmarks clean

$(INSTALLED): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@

# The oldest version of each library that the package claims to work with.
$(SPARK35)/installed: pyproject.toml
	$(PYTHON) -m venv $(SPARK35)
	$(SPARK35)/bin/pip install --quiet --editable '.[report]' 'pyspark==3.5.*' 'numpy==1.24.*' \
		'scipy==1.10.*' 'pandas==2.0.*' 'pyarrow==17.*' setuptools hypothesis psutil pytest pytest-xdist
	# Only for its jar of Apache Iceberg's connector, which later releases strip of its libraries.
	$(SPARK35)/bin/pip install --quiet --no-deps snowpark-connect-deps-iceberg==1.0.1
	touch $@

# pip searches for very long before it finds libraries that suit an old Airflow.
$(AIRFLOW)-%/installed:
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet uv
	$(@D)/bin/uv pip install --quiet --python $(@D)/bin/python $(AIRFLOW_$*)
	touch $@

demo: $(INSTALLED)
	$(BIN)/cmc-spark demo --output out/demo --overwrite

test: $(INSTALLED)
	$(BIN)/pytest -n 2 --dist loadgroup

test-quick: $(INSTALLED)
	$(BIN)/pytest -n auto -m 'not jvm and not deployment and not airflow'

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

# The wheel is pure Python, so under another name it is what --py-files takes.
dist: $(INSTALLED)
	rm -rf dist build/lib
	$(BIN)/python -m build --wheel
	cp dist/*.whl dist/cmc_spark.zip

# `make test` runs the smoke test on the newest Spark with ANSI mode on and off.
test-smoke: $(INSTALLED) $(SPARK35)/installed
	$(SPARK35)/bin/pytest tests/test_smoke.py tests/io/test_iceberg.py
	$(BIN)/pytest --connect tests/test_smoke.py

test-deployment: $(INSTALLED) test-s3 test-hdfs
	$(BIN)/pytest -m deployment --ignore tests/deployment/test_s3.py --ignore tests/deployment/test_hdfs.py

$(HDFS)/format.log:
	bash tests/deployment/hdfs.sh $(HDFS) install

test-hdfs: $(INSTALLED) $(HDFS)/format.log
	CMC_SPARK_HDFS=$(abspath $(HDFS)) $(BIN)/pytest -m deployment tests/deployment/test_hdfs.py

# The package is only for its jars of Hadoop's S3 connector, which fit Spark 3.5.
test-s3: $(SPARK35)/installed
	$(SPARK35)/bin/pip install --quiet --no-deps sagemaker-pyspark==1.4.5
	$(SPARK35)/bin/pytest -rs -m deployment tests/deployment/test_s3.py

test-matrix: $(INSTALLED) $(SPARK35)/installed
	$(BIN)/pytest --ansi on
	$(BIN)/pytest --ansi off
	$(SPARK35)/bin/pytest --ansi on
	$(SPARK35)/bin/pytest --ansi off
	$(BIN)/pytest --connect

test-airflow: $(INSTALLED) $(AIRFLOW)-oldest/installed $(AIRFLOW)-newest/installed
	AIRFLOW_VENV=$(abspath $(AIRFLOW)-oldest) $(BIN)/pytest -m airflow
	AIRFLOW_VENV=$(abspath $(AIRFLOW)-newest) $(BIN)/pytest -m airflow

benchmarks: $(INSTALLED)
	$(BIN)/pip install --quiet --editable '.[benchmarks]'
	$(BIN)/python benchmarks/quality.py
	$(BIN)/python benchmarks/lists.py
	$(BIN)/python benchmarks/nights.py
	$(BIN)/python benchmarks/decisions.py
	$(BIN)/python benchmarks/series.py
	$(BIN)/python benchmarks/serving.py
	$(BIN)/python benchmarks/small.py
	$(BIN)/python benchmarks/samples.py
	$(BIN)/python benchmarks/speed.py --more
	$(BIN)/python benchmarks/scale.py

clean:
	rm -rf build dist .venv $(SPARK35) $(AIRFLOW)-*
