"""Naming a missing or outdated Java before Spark trips over it."""

import os
import re
import shutil
import subprocess

import pyspark

from cmc_spark.errors import InputError


def check_java() -> None:
    needed = 17 if int(pyspark.__version__.split(".")[0]) >= 4 else 8
    remedy = f"Spark {pyspark.__version__} needs Java {needed} or newer: install it"
    home = os.environ.get("JAVA_HOME")
    java = shutil.which("java", path=os.path.join(home, "bin") if home else None)
    if java is None:
        where = f"in JAVA_HOME ({home})" if home else "on the PATH"
        raise InputError(f"Java was not found {where}. {remedy}, or set JAVA_HOME.")
    answer = subprocess.run([java, "-version"], capture_output=True, text=True, check=False)
    found = re.search(r'version "(?:1\.)?(\d+)', answer.stderr + answer.stdout)
    if found is None and answer.returncode:
        raise InputError(f"Java does not start ({java}): {answer.stderr.strip():.200}. {remedy}.")
    if found and int(found[1]) < needed:
        raise InputError(f"Java {found[1]} ({java}) is too old. {remedy}, or set JAVA_HOME.")
