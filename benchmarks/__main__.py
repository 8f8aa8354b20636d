"""python -m benchmarks [NAME]..."""

import importlib
import sys

NAMES = ("corrosion", "availability", "gamma", "hidden", "life", "commands")

for name in sys.argv[1:] or NAMES:
    if name not in NAMES:
        sys.exit(f"Choose from: {', '.join(NAMES)}")
    print(f"\n{name}")
    importlib.import_module(f"benchmarks.{name}").main()
