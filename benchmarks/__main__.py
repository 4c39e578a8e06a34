"""Run the benchmarks, each in a fresh process: `python -m benchmarks [names] [--write]`.

With `--write`, the results replace those for this JAX series in docs/performance.md.
"""

import argparse
import os
import platform
import re
import subprocess
import sys
import tempfile
from importlib.metadata import version
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGE = ROOT / "docs" / "performance.md"
NAMES = re.findall(r"<!-- end (\w+) -->", PAGE.read_text())
CHILD = "import sys, benchmarks.{} as b; open(sys.argv[1], 'w').write(b.run())"


def setting():
    cpu, info = platform.processor(), Path("/proc/cpuinfo")
    if info.exists() and (found := re.search(r"model name\s*: (.*)", info.read_text())):
        cpu = found[1]
    peers = ", ".join(
        f"{p} {version(p)}" for p in ("casadi", "diffrax", "optimistix", "heyoka", "scipy")
    )
    return f"Python {platform.python_version()}, {os.cpu_count()} cores of an {cpu}; {peers}"


def measured(name):
    with tempfile.TemporaryDirectory() as folder:
        result = Path(folder) / "result.md"
        subprocess.run([sys.executable, "-c", CHILD.format(name), result], cwd=ROOT, check=True)
        return result.read_text().strip()


def write(name, text):
    series = ".".join(version("jax").split(".")[:2])
    start, end = f"<!-- {name} {series} -->", f"<!-- end {name} -->"
    page = re.sub(rf"{start}.*?(?=<!-- )", "", PAGE.read_text(), flags=re.S)
    heading = f"**JAX {version('jax')}** ({setting()})"
    PAGE.write_text(page.replace(end, f"{start}\n{heading}\n\n{text}\n\n{end}"))


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("names", nargs="*", help=f"any of {', '.join(NAMES)}; by default all")
parser.add_argument("--write", action="store_true")
arguments = parser.parse_args()
if unknown := set(arguments.names) - set(NAMES):
    parser.error(f"no benchmark is called {', '.join(unknown)}")
print(f"JAX {version('jax')}, {setting()}")
for name in arguments.names or NAMES:
    text = measured(name)
    print(f"\n## {name}\n\n{text}", flush=True)
    if arguments.write:
        write(name, text)
